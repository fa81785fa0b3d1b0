package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"
)

const (
	defaultIdleTimeout  = 30 * time.Minute
	defaultLifetime     = 12 * time.Hour
	defaultStoreTimeout = 5 * time.Second
	defaultMaxSize      = 1 << 20
	minKeyLen           = 32
)

// Config configures a [Manager]. The zero value is safe to use.
type Config struct {
	// Store keeps the sessions. If nil, they are kept in a [MemoryStore] and
	// last until the process ends.
	Store Store

	// SigningKeys sign the cookie. Each is 32 or more random bytes. The first
	// signs and all verify, so to rotate put a new key first, and keep the old
	// one for as long as the longest session lives. Only a MemoryStore works
	// without keys: it gets a random one.
	SigningKeys [][]byte

	// IdleTimeout ends a session that has not been used for this long. Zero
	// means 30 minutes, and a negative value means no idle timeout. Activity
	// is recorded once per thirtieth of it, or once a minute if that is sooner,
	// so a session can end that much early.
	//
	// The request's own save carries that write. Without one it is made beside the
	// response, and may end after the handler has returned. A request waits for it
	// in the last third of the idle time or its last 15 seconds, and if TrackClients
	// has another client to record.
	IdleTimeout time.Duration

	// Lifetime ends a session this long after it began, however active it is.
	// A login begins a new session. Zero means 12 hours.
	Lifetime time.Duration

	// RememberGuests makes an anonymous session and its cookie last this long in
	// place of Lifetime, through browser restarts and with no idle timeout, as
	// [Remember] does for a login. It suits a cart. A login inherits none of
	// that. Zero means off, and over 400 days counts as 400 days.
	RememberGuests time.Duration

	// StoreTimeout bounds the time that a call, such as a load, a save or a
	// login, spends on the store, with its retries and its wait for the
	// request's other calls. Zero means 5 seconds.
	StoreTimeout time.Duration

	// MaxSize bounds the bytes of one session's values: their names, their
	// JSON, and 2 to 6 bytes for each. Zero means 1 MiB.
	MaxSize int

	// MaxPerUser is how many sessions a user may have. Past it, a login ends
	// the user's least recently used ones, never the newest login. Zero means
	// no limit.
	MaxPerUser int

	// LoginSecret makes a login issue a second cookie with an independent
	// secret. A request without it is anonymous, also for logins made before
	// the option was turned on.
	LoginSecret bool

	// BindDevices offers the browser, at each login, to bind the session to a
	// key that stays on the device. A copy of a bound session's cookies stops
	// working within 10 minutes. Other clients keep an ordinary session. It
	// cannot be used with Cookie.Domain or Cookie.Partitioned.
	BindDevices bool

	// DevicePath is where [Manager.Middleware] answers the browser's POSTs for
	// device binding, also while BindDevices is off. If empty, it is a path
	// under Cookie.Path that depends on the cookie's name. Browsers keep it, so
	// changing it logs bound sessions out. No page may be at or below it.
	DevicePath string

	// TrackClients makes a copied cookie visible. Each load of a logged-in session
	// compares its client with the login's. One from another network (a /24 or a
	// /48), or with another user agent apart from version numbers, becomes
	// [Info.Elsewhere], with [EventElsewhere]. It ends nothing.
	//
	// Behind a proxy, set ClientIP too.
	TrackClients bool

	// ClientIP returns the client's address, for [Info.IP] and TrackClients. Behind a
	// proxy, use [ForwardedFor] or your framework's function. It is called before the
	// wrapped handler, with the request as [Manager.Middleware] received it. If it is
	// nil, or its result is no IP address, the request's RemoteAddr is used.
	ClientIP func(*http.Request) string

	// Encryption hides what the store holds, and detects changes to it.
	Encryption Encryption

	// Cookie sets the cookie's name and scope.
	Cookie CookieConfig

	// Passive reports whether a request, such as a poll, should not count as
	// activity. It is called before the wrapped handler, so before any router
	// in it. If nil, every request that loads the session counts.
	Passive func(*http.Request) bool

	// ErrorHandler answers in place of the handler when the automatic save
	// fails, or the load in [Manager.Preload] or a guard. It is called at most
	// once for a request, and can use the session through [Manager.Load]. If it
	// is nil or writes nothing, the error is logged and answered with 503 for a
	// store failure or [ErrUnproven], else 500.
	ErrorHandler func(http.ResponseWriter, *http.Request, error)

	// OnEvent is called after each [Event], on the goroutine that caused it.
	// No lock is held, so it may call the manager. Its context has the caller's
	// values, and is not cancelled when the client hangs up.
	OnEvent func(context.Context, Event)

	// Logger reports what no caller can be told, and settings that look like
	// mistakes. If nil, [slog.Default] is used.
	Logger *slog.Logger
}

// Encryption says whether records are sealed with AES-256-GCM, under keys derived
// from [Config.SigningKeys]. Every mode opens sealed records, so an app that goes
// from off to preferred, and to required once its plain records have expired,
// logs nobody out.
type Encryption uint8

// The modes of encryption.
const (
	// EncryptionOff writes plain records.
	EncryptionOff Encryption = iota
	// EncryptionPreferred writes sealed records, and still opens plain ones.
	EncryptionPreferred
	// EncryptionRequired writes sealed records, and opens no others. Only this
	// mode keeps out somebody who can write to the store.
	EncryptionRequired
)

// withDefaults checks c and fills in its zero fields.
func (c Config) withDefaults() (Config, error) {
	switch {
	case c.IdleTimeout > 0 && c.IdleTimeout < time.Millisecond:
		return c, configError("IdleTimeout", "is %v; give it a unit, as in 30*time.Minute", c.IdleTimeout)
	case c.Lifetime != 0 && c.Lifetime < time.Millisecond:
		return c, configError("Lifetime", "is %v; use a positive duration with a unit, or 0 for 12 hours", c.Lifetime)
	case c.StoreTimeout != 0 && c.StoreTimeout < time.Millisecond:
		return c, configError("StoreTimeout", "is %v; use a positive duration with a unit, or 0 for 5 seconds", c.StoreTimeout)
	case c.RememberGuests < 0:
		return c, configError("RememberGuests", "is negative; use a duration, or 0 for off")
	case c.MaxSize < 0:
		return c, configError("MaxSize", "is negative; use a number of bytes, or 0 for 1 MiB")
	case c.MaxPerUser < 0:
		return c, configError("MaxPerUser", "is negative; use a number of sessions, or 0 for no limit")
	case c.Encryption > EncryptionRequired:
		return c, configError("Encryption", "is %d; use EncryptionOff, EncryptionPreferred or EncryptionRequired", c.Encryption)
	case c.BindDevices && c.Cookie.Domain != "":
		return c, configError("BindDevices", "binds a session for one host; remove Cookie.Domain, or turn BindDevices off")
	case c.BindDevices && c.Cookie.Partitioned:
		return c, configError("BindDevices", "does not work with a partitioned cookie; remove Cookie.Partitioned, or turn BindDevices off")
	}
	c.IdleTimeout = cmp.Or(c.IdleTimeout, defaultIdleTimeout)
	c.Lifetime = cmp.Or(c.Lifetime, defaultLifetime)
	c.StoreTimeout = cmp.Or(c.StoreTimeout, defaultStoreTimeout)
	c.RememberGuests = min(c.RememberGuests, maxRemember)
	c.MaxSize = cmp.Or(c.MaxSize, defaultMaxSize)

	if c.Store == nil {
		c.Store = NewMemoryStore(MemoryConfig{})
	}
	memory, inMemory := c.Store.(*MemoryStore)
	if inMemory && (memory == nil || memory.maxBytes <= 0) {
		return c, configError("Store", "is not usable; make it with NewMemoryStore and a MaxBytes of 0 or more")
	}

	if len(c.SigningKeys) == 0 {
		if !inMemory {
			return c, configError("SigningKeys", "is empty, and with this Store a random key would log everybody out at each restart; %s", howToMakeKey)
		}
		c.SigningKeys = [][]byte{randomBytes(minKeyLen)}
	}
	for i, key := range c.SigningKeys {
		field := fmt.Sprintf("SigningKeys[%d]", i)
		if len(key) < minKeyLen {
			return c, configError(field, "has %d bytes and needs %d or more; %s", len(key), minKeyLen, howToMakeKey)
		}
	}
	return c, nil
}

const howToMakeKey = "make a key with `openssl rand -base64 32` and keep it with the app's secrets"

func configError(field, format string, args ...any) error {
	return errors.New("session: Config." + field + " " + fmt.Sprintf(format, args...))
}
