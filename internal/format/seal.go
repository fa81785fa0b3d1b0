package format

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/maphash"
	"strings"
	"sync/atomic"
	"time"
)

// ErrNoKey means that a record is sealed under a key that the Keyring lacks.
var ErrNoKey = errors.New("session: the record is corrupt, or sealed under a key that is not in Config.SigningKeys")

const (
	keyIDLen = 4

	// In the clear are whether the record is a marker, so that a manager
	// without the key does not list it, and which key sealed it.
	clearLen = 1 + keyIDLen
)

// An Envelope is what a store keeps beside a record's data. The seal covers it.
type Envelope struct {
	ID, UserID          string
	ExpiresAt, Deadline time.Time
}

// A Keyring seals and opens records. A key is named by its place in the ring.
type Keyring []sealingKey

type sealingKey struct {
	id, secret []byte

	// recent spares a busy session the making of its cipher, a third of its read.
	// A record's displaces another's, so it stays under 5 MB.
	recent *recentCiphers
}

type recentCiphers [1 << 12]atomic.Pointer[recordCipher]

type recordCipher struct {
	id string
	cipher.AEAD
}

var recentSeed = maphash.MakeSeed()

// NewKeyring derives a Keyring from the signing keys.
func NewKeyring(signingKeys [][]byte) (Keyring, error) {
	var ring Keyring
	for _, key := range signingKeys {
		derived, err := hkdf.Key(sha256.New, key, nil, "session record sealing", keyIDLen+sha256.Size)
		if err != nil {
			return nil, fmt.Errorf("session: deriving the sealing key: %w", err)
		}
		ring = append(ring, sealingKey{derived[:keyIDLen], derived[keyIDLen:], new(recentCiphers)})
	}
	return ring, nil
}

// aead returns the cipher of one record. With a key for each, no record is
// written often enough for random nonces to repeat.
func (k sealingKey) aead(id string) (cipher.AEAD, error) {
	slot := &k.recent[maphash.String(recentSeed, id)%uint64(len(k.recent))]
	if c := slot.Load(); c != nil && c.id == id {
		return c.AEAD, nil
	}
	key, err := hkdf.Expand(sha256.New, k.secret, id, 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err == nil {
		slot.Store(&recordCipher{strings.Clone(id), aead})
	}
	return aead, err
}

// covered returns what the seal protects without hiding it.
func (e Envelope) covered(hash *Digest, inClear []byte) []byte {
	out := make([]byte, 0, len(hash)+clearLen+fieldSize(len(e.ID))+fieldSize(len(e.UserID))+16)
	out = append(append(out, hash[:]...), inClear...)
	out = appendField(appendField(out, e.ID), e.UserID)
	out = binary.BigEndian.AppendUint64(out, uint64(e.ExpiresAt.UnixMilli()))
	return binary.BigEndian.AppendUint64(out, uint64(e.Deadline.UnixMilli()))
}

// Seal returns b as a sealed record.
func (ring Keyring) Seal(b *Body, e Envelope, key int) ([]byte, error) {
	aead, err := ring[key].aead(e.ID)
	if err != nil {
		return nil, fmt.Errorf("session: sealing a record: %w", err)
	}
	var inClear [clearLen]byte
	if copy(inClear[1:], ring[key].id); b.Kind == Marker {
		inClear[0] = 1
	}
	fields := b.fields()
	size := clearLen + len(fields) + aead.Overhead()
	out := binary.AppendUvarint(append(b.head(2, 1+fieldSize(size)), tagSealed), uint64(size))
	return aead.Seal(append(out, inClear[:]...), nil, fields, e.covered(&b.Hash, inClear[:])), nil
}

// IsSealed reports whether data claims to be a sealed record.
func IsSealed(data []byte) bool {
	return len(data) > headLen && data[0] == 2 && data[headLen] == tagSealed
}

// Open is [Body.Decode] for data that [IsSealed], and also returns the key that
// sealed it. After [ErrNoKey], b's Kind says whether it claims to be a marker.
func (ring Keyring) Open(b *Body, data []byte, e Envelope) (key int, err error) {
	b.Hash = Digest(data[1:headLen])
	sealed, _, ok := cutField(data[headLen+1:])
	// The length is outside the seal, so only its shortest form is accepted.
	if !ok || len(sealed) < clearLen || len(data) != headLen+1+fieldSize(len(sealed)) {
		return 0, ErrCorrupt
	}
	inClear := sealed[:clearLen]
	err = ErrNoKey
	for key, k := range ring {
		if !bytes.Equal(k.id, inClear[1:]) {
			continue
		}
		aead, cipherErr := k.aead(e.ID)
		if cipherErr != nil {
			return 0, fmt.Errorf("session: opening a record: %w", cipherErr)
		}
		if fields, openErr := aead.Open(nil, nil, sealed[clearLen:], e.covered(&b.Hash, inClear)); openErr == nil {
			return key, b.decodeFields(fields)
		}
		err = ErrCorrupt // unless another key has the same short ID
	}
	if err == ErrNoKey && inClear[0] == 1 {
		b.Kind = Marker
	}
	return 0, err
}
