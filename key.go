package session

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"unicode/utf8"
)

// A Key names a session value of type T. Declare each key once:
//
//	const visits session.Key[int] = "visits"
//
// Values are stored as JSON, so [Key.Get] returns what a round trip through
// [encoding/json] gives. That loses unexported fields, a time's zone name and
// monotonic reading, and the concrete types inside an interface, where a number
// comes back as a float64. Invalid UTF-8 in a nested string becomes U+FFFD, so
// keep binary data in a []byte. A field that is lost while it holds something is
// logged, once for each type; tag it `json:"-"` if that is meant.
type Key[T any] string

// AnyKey is a [Key] or a [Flash] of any type.
type AnyKey interface{ name() string }

func (k Key[T]) name() string { return string(k) }

// Get returns a copy of the value, or the zero value if there is none. It
// returns an error if the stored value does not fit T.
func (k Key[T]) Get(s *Session) (T, error) { return k.decode(k.raw(s)) }

// Or returns the value, or fallback if there is none or it no longer fits T. It
// logs the latter. With its single result it suits templates.
func (k Key[T]) Or(s *Session, fallback T) T {
	raw := k.raw(s)
	if raw == nil {
		return fallback
	}
	v, err := k.decode(raw)
	if err != nil {
		s.logMisfit(string(k), reflect.TypeFor[T]())
		return fallback
	}
	return v
}

// logMisfit leaves out the decoder's error, whose text may quote the value.
func (s *Session) logMisfit(name string, t reflect.Type) {
	s.m.log(&s.req.ctx, slog.LevelWarn, "session: a stored value does not fit its key; rename a key when its type changes",
		"key", name, "type", t.String())
}

// Has reports whether the session has a value under k.
func (k Key[T]) Has(s *Session) bool { return k.raw(s) != nil }

// Set changes the value. It does no I/O: the change is stored with the response,
// or by [Session.Save]. Of parallel Sets of one key, the last one stored wins.
//
// It changes nothing and returns an error if JSON cannot encode v, if v is a
// string that is not UTF-8, if the session would be too large ([ErrTooLarge]),
// or if the session is new and it is too late for a cookie ([ErrHeaderSent]).
func (k Key[T]) Set(s *Session, v T) error {
	raw, err := k.encodeFor(s, v)
	if err != nil {
		return err
	}
	return s.set(string(k), raw)
}

// With returns a [LoginOption] that puts v into the session that the login starts. It is
// part of the login's one write, so the session never exists without it. It wins over
// [Carry], [Reauth] and an earlier With. A value that [Key.Set] would refuse fails the
// login, which then changes nothing.
func (k Key[T]) With(v T) LoginOption {
	raw, err := k.encode(v)
	if err != nil {
		return func(*loginOptions) error { return err }
	}
	lost := k.findLostField(v)
	return func(l *loginOptions) error {
		l.values.Put(string(k), raw)
		if lost != nil {
			l.lostFields = append(l.lostFields, lost)
		}
		return nil
	}
}

// Delete removes the value. Like [Key.Set], it is stored with the response.
func (k Key[T]) Delete(s *Session) {
	_ = s.set(string(k), nil) // a deletion needs neither room nor a cookie
}

// Update replaces the value with f's result in one atomic step, stores that one
// value at once, and returns it. f gets the zero value if there is none. It runs
// again if a parallel request changes the value first, so it should be quick and
// have no side effects. If f returns an error, Update writes nothing and returns it.
//
// Update returns [ErrEnded] if the session has ended. If the store fails, the
// change may have been applied, but never twice; an unsaved Set or Delete of the
// same key is dropped with it.
func (k Key[T]) Update(ctx context.Context, s *Session, f func(T) (T, error)) (T, error) {
	var result, zero T
	err := s.editAtomically(ctx, &atomicEdit{name: string(k), kind: editUpdate}, func(old []byte) ([]byte, error) {
		v, err := k.decode(old)
		if err != nil {
			return nil, err
		}
		if result, err = f(v); err != nil {
			return nil, err
		}
		return k.encodeFor(s, result)
	})
	if err != nil {
		return zero, err
	}
	return result, nil
}

// Pop removes the value from the store at once and returns it. Of parallel
// callers only one gets it, which suits one-time tokens. A
// value that does not fit T is removed too, and reported as an error.
//
// Pop returns [ErrEnded] if the session has ended. On a stored session it asks
// the store even if [Key.Has] is false; check that first to spare the call.
func (k Key[T]) Pop(ctx context.Context, s *Session) (v T, ok bool, err error) {
	var raw []byte
	err = s.editAtomically(ctx, &atomicEdit{name: string(k), kind: editPop}, func(old []byte) ([]byte, error) {
		raw = old
		return nil, nil
	})
	if err != nil || raw == nil {
		return v, false, err
	}
	v, err = k.decode(raw)
	return v, err == nil, err
}

func (k Key[T]) raw(s *Session) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.values.Get(string(k))
}

// encodeFor is encode, and warns s's manager of a field that the JSON lacks.
func (k Key[T]) encodeFor(s *Session, v T) ([]byte, error) {
	raw, err := k.encode(v)
	if err != nil {
		return nil, err
	}
	if lost := k.findLostField(v); lost != nil {
		s.m.warnLostField(&s.req.ctx, lost)
	}
	return raw, nil
}

func (k Key[T]) encode(v T) ([]byte, error) {
	if text, ok := any(v).(string); ok {
		if isPlainASCII(text) {
			return append(append(append(make([]byte, 0, len(text)+2), '"'), text...), '"'), nil
		}
		if !utf8.ValidString(text) { // JSON would replace the bad bytes in silence
			return nil, keyError(string(k), errors.New("the string is not valid UTF-8; use a Key[[]byte]"))
		}
	}
	// Through a pointer, so that it finds the same methods as Unmarshal does.
	// The copy keeps v off the heap in the case above.
	raw, err := json.Marshal(new(v))
	return raw, keyError(string(k), err)
}

func (k Key[T]) decode(raw []byte) (T, error) {
	var result T
	if raw == nil {
		return result, nil
	}
	if text, ok := any(&result).(*string); ok {
		if n := len(raw) - 1; n > 0 && raw[0] == '"' && raw[n] == '"' && isPlainASCII(raw[1:n]) {
			*text = string(raw[1:n])
			return result, nil
		}
	}
	v := new(T)
	// An Unmarshal method may write to its argument, and raw is the store's.
	if err := json.Unmarshal(bytes.Clone(raw), v); err != nil {
		return result, keyError(string(k), err)
	}
	return *v, nil
}

// isPlainASCII reports whether text in quotes is its own JSON. For such a string,
// package json would be a large part of the request's cost.
func isPlainASCII[T string | []byte](text T) bool {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			return false
		}
	}
	return true
}

func keyError(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("session: key %q: %w", name, err)
}
