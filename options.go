package session

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/session/session/internal/format"
	"github.com/session/session/internal/record"
)

const (
	maxLabelLen = 255
	maxRemember = 400 * 24 * time.Hour // browsers keep a cookie no longer
)

// A LoginOption changes what [Manager.RegenerateOnLogin] does. A nil one does
// nothing. One with a bad argument fails the login, which then changes nothing.
type LoginOption func(*loginOptions) error

// loginOptions are zero where no option has spoken.
type loginOptions struct {
	keep           record.Keep
	values         format.Changes
	lostFields     []*lostFields // in values
	remember, idle time.Duration
	until          int64 // Unix milliseconds
	authTime       *time.Time
	label          *string
}

// Carry copies the named values or messages, such as a cart, into the session that the login
// starts. It copies only from a live session that is anonymous or the same
// user's. An attacker may have planted that session, so carry nothing that
// grants a right.
func Carry(keys ...AnyKey) LoginOption {
	keys = slices.Clone(keys)
	return func(l *loginOptions) error {
		for _, key := range keys {
			if key == nil {
				return errors.New("session: Carry was given a nil key")
			}
			l.keep.Names = append(l.keep.Names, key.name())
		}
		slices.Sort(l.keep.Names)
		return nil
	}
}

// Remember makes the session, and its cookie, last for d in place of
// [Config.Lifetime], through browser restarts, and with no idle timeout unless
// [Idle] gives one. A d over 400 days counts as 400 days, and one under a second
// makes the login fail.
func Remember(d time.Duration) LoginOption {
	return func(l *loginOptions) error {
		l.remember = min(d, maxRemember)
		return checkDuration("Remember", d)
	}
}

// Idle gives the session its own idle timeout, in place of [Config.IdleTimeout].
// Remember for a year with Idle for a month is a "remember me" that slides with
// use. Alone it suits an administrator. A d under a second makes the login fail.
func Idle(d time.Duration) LoginOption {
	return func(l *loginOptions) error {
		l.idle = d
		return checkDuration("Idle", d)
	}
}

func checkDuration(option string, d time.Duration) error {
	if d < time.Second {
		return fmt.Errorf("session: %s(%v) is under a second; give it a unit, as in 30*24*time.Hour", option, d)
	}
	return nil
}

// Until ends the session by t, such as when an identity provider's own session
// ends. It never lengthens a session, nor makes its cookie persistent. A t that
// has passed makes the login fail.
func Until(t time.Time) LoginOption {
	return func(l *loginOptions) error {
		now := time.Now().Round(0)               // by the wall clock, as t is stored
		until := now.Add(t.Sub(now)).UnixMilli() // Sub saturates, so no time overflows
		l.until = min(until, cmp.Or(l.until, until))
		if !t.Truncate(time.Millisecond).After(now) {
			return fmt.Errorf("session: Until(%s) has passed; give a time in the future", t.Format(time.RFC3339))
		}
		return nil
	}
}

// AuthTime says when the user last proved who they are, if that was not just now: for
// a silent single sign-on, or a session taken over from another library.
// [Manager.RequireRecentLogin] goes by it. The zero time is never recent, and a time in
// the future counts as now.
//
// To let an administrator act as another user, do not log in as that user. That ends the
// administrator's session, and counts towards the user's [Config.MaxPerUser]. Keep the
// user's ID under a [Key] in the administrator's own session.
func AuthTime(t time.Time) LoginOption {
	return func(l *loginOptions) error {
		l.authTime = &t
		return nil
	}
}

// Label gives the session a name of the app's own, such as an OpenID Connect
// sid, which [Manager.List] shows. It is at most 255 bytes of UTF-8.
func Label(s string) LoginOption {
	return func(l *loginOptions) error {
		if len(s) > maxLabelLen || !utf8.ValidString(s) {
			return fmt.Errorf("session: Label must be at most %d bytes of UTF-8", maxLabelLen)
		}
		l.label = &s
		return nil
	}
}

// Reauth is for asking the password again. If the request has a live session of
// the same user, the new one keeps all its values, and its [Remember], [Idle],
// [Until] and [Label] unless other options say otherwise. From any other session it
// keeps nothing. The token is new and the lifetime starts again, as at every login.
//
// To [Config.TrackClients], the networks of the last few logins stay known, since
// the password was typed there.
func Reauth() LoginOption {
	return func(l *loginOptions) error {
		l.keep.All = true
		return nil
	}
}

// newRecord returns the record that the options describe.
func (l *login) newRecord(m *Manager, carried record.Carried, now time.Time) (*record.Record, error) {
	earlier := carried.Options
	remember := cmp.Or(l.remember, earlier.Remember)
	extra := format.Extra{Idle: cmp.Or(l.idle, earlier.Idle), Label: *cmp.Or(l.label, &earlier.Label)}
	deadline := now.Add(cmp.Or(remember, m.cfg.Lifetime))
	if extra.Until = cmp.Or(l.until, earlier.Until); extra.Until != 0 && extra.Until <= deadline.UnixMilli() {
		deadline, extra.Remember = time.UnixMilli(extra.Until), remember
		if !deadline.After(now) {
			return nil, fmt.Errorf("session: the session's Until(%s) passed during the login; log in again", deadline.Format(time.RFC3339))
		}
	}

	r := record.New(newID(), now, deadline)
	r.UserID, r.Values, r.Created = l.userID, carried.Values, max(r.Created, l.notBefore)
	if len(l.values) > 0 {
		r.Values = r.Values.With(l.values)
	}
	if err := m.checkSize(len(carried.Values), len(r.Values)); err != nil {
		return nil, err
	}
	if remember > 0 {
		r.Kind = format.Remembered
	}
	if l.authTime != nil {
		// For the zero time this saturates, to format.Never.
		extra.AuthAge = max(0, time.Unix(0, r.Created).Sub(*l.authTime))
	}
	r.SetExtra(extra)
	r.MarkActive(now, m.cfg.IdleTimeout)
	return r, nil
}
