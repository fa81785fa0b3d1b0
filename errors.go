package session

import "errors"

// Errors to test for with [errors.Is].
var (
	// ErrNotFound means that there is no such session, or that it has expired.
	ErrNotFound = errors.New("session: not found")

	// ErrConflict is a [Store]'s answer to a write that lost a race and was
	// certainly not applied. The manager reads the record and tries again.
	ErrConflict = errors.New("session: conflicting write")

	// ErrEnded means that the request's token has stopped working: the session
	// was logged out, revoked, replaced or renewed elsewhere, or it expired.
	// Nothing was written. Treat the request as logged out.
	ErrEnded = errors.New("session: the session has ended")

	// ErrHeaderSent means that a call needed a new cookie after the response
	// header was out. Nothing was changed, except that a login which the header
	// overtook at its last step has ended the old session.
	ErrHeaderSent = errors.New("session: the response header is already sent; make this call before writing the response")

	// ErrNoMiddleware means that the context does not come from a request that
	// passed through this manager's Middleware.
	ErrNoMiddleware = errors.New("session: no session in this context; wrap the handler in this manager's Middleware and pass r.Context()")

	// ErrTooLarge means that the values would exceed [Config.MaxSize]. Nothing
	// was changed. Keep the data elsewhere, and its ID in the session.
	ErrTooLarge = errors.New("session: the values would exceed Config.MaxSize")

	// ErrUnproven means that the session is bound to a device, and the browser
	// could not renew its proof just now, as during an outage. The user is not
	// logged out: answer 503, and a later request will work.
	ErrUnproven = errors.New("session: the browser has not proved that it is the session's device; try again")

	// ErrStoreFull means that the store has no room for a write: a [MemoryStore],
	// even without its anonymous sessions, or a full Redis. Nothing was changed.
	ErrStoreFull = errors.New("session: the memory store is full; raise MemoryConfig.MaxBytes")
)
