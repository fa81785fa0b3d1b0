package record

import (
	"time"

	"github.com/session/session/internal/format"
)

// A Claim is what the server keeps of a token. It cannot be turned back into one.
type Claim struct {
	ID   string
	Hash format.Digest
	Key  int // which of the signing keys signed it
}

// Claim returns the claim of r's current token.
func (r *Record) Claim() Claim { return Claim{r.ID, r.Hash, r.Key} }

// A Verdict is what a token is worth.
type Verdict uint8

// The verdicts. [Judge] gives all but the last two, which depend on other cookies.
const (
	Unknown     Verdict = iota // there is no such record
	WrongSecret                // the record has another secret
	Live                       // it opens the record
	Renewed                    // Renew has just replaced it
	Replaced                   // a login has just replaced it
	NewerFormat                // its record is in a later format
	Corrupt                    // its record cannot be read
	Foreign                    // it names a record that cannot be read, and has another secret
	Incomplete                 // it comes without its login secret or its device's proof
	Unproven                   // it comes without the proof, for a reason that will pass
)

// Judge returns what c is worth, given the record that it names.
func Judge(c Claim, r *Record, now time.Time) Verdict {
	current := c.Hash.Matches(r.Hash[:])
	switch {
	case r.Unreadable != nil && !current:
		return Foreign
	case r.Unreadable == format.ErrNewer:
		return NewerFormat
	case r.Unreadable != nil:
		return Corrupt
	case !current && !r.JustRetired(c.Hash, now):
		return WrongSecret
	case r.Kind == format.Marker:
		return Replaced
	case !current:
		return Renewed
	}
	return Live
}

// MayEnd reports whether a login or logout with such a token may end its record.
func (v Verdict) MayEnd() bool {
	return v != Unknown && v != WrongSecret && v != Foreign && v != Replaced
}
