// Package storeerr marks the failures of a store. Unlike a mistake of the caller's, such a
// failure passes, and is answered with 503.
package storeerr

import (
	"errors"
	"fmt"
)

type failure struct {
	call string
	err  error
}

func (f *failure) Error() string { return fmt.Sprintf("session: store %s: %v", f.call, f.err) }
func (f *failure) Unwrap() error { return f.err }

// Wrap marks err, unless it is nil, as the failure of that call.
func Wrap(call string, err error) error {
	if err == nil {
		return nil
	}
	return &failure{call, err}
}

// Is reports whether err comes from [Wrap].
func Is(err error) bool {
	_, ok := errors.AsType[*failure](err)
	return ok
}
