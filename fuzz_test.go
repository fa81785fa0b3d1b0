package session

import (
	"bytes"
	"encoding/json"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
)

var fuzzKeys = [][]byte{[]byte("0123456789abcdefghijklmnopqrstuv")}

// requireFrugal fails if parse allocates out of proportion to an input of size bytes.
func requireFrugal(t *testing.T, size int, parse func()) {
	t.Helper()
	limit := uint64(16<<10 + 4*size)
	var before, after runtime.MemStats
	// The count is the whole process's, so only the least of a few tries is ours.
	for range 5 {
		runtime.ReadMemStats(&before)
		parse()
		runtime.ReadMemStats(&after)
		if after.TotalAlloc-before.TotalAlloc <= limit {
			return
		}
	}
	t.Fatalf("%d bytes allocated for %d of input", after.TotalAlloc-before.TotalAlloc, size)
}

func FuzzCookieHeader(f *testing.F) {
	for _, seed := range []string{
		"", ";", "id", "id=", `id="`, `id="a"; id=b`, `x={"id":1}; id = a ;;`, "\u2000id=a", strings.Repeat("id=a;", 20),
	} {
		f.Add(seed, "other=1")
	}
	c := newCookie(http.Cookie{Name: "id"}, fuzzKeys)
	f.Fuzz(func(t *testing.T, first, second string) {
		var found []string
		lines := []string{first, second}
		requireFrugal(t, 0, func() { found = c.find(nil, lines) })
		if len(found) > maxCookies {
			require.Len(t, found, maxCookies+1)
			return
		}
		for _, theirs := range (&http.Request{Header: http.Header{"Cookie": lines}}).CookiesNamed("id") {
			if theirs.Value != "" && !strings.Contains(theirs.Value, " ") { // we trim spaces, and no token has one
				require.Contains(t, found, theirs.Value, "net/http finds a cookie that we miss")
			}
		}
		require.Equal(t, append(found, "ours"), c.find(nil, []string{first, second + "; id=ours"}), "junk hides our cookie")
	})
}

// FuzzToken edits a signed token: it replaces cut bytes at a position with a text.
func FuzzToken(f *testing.F) {
	f.Add(uint8(0), uint8(0), "")
	f.Add(uint8(0), uint8(255), "anything")
	f.Add(uint8(40), uint8(0), "\r\n")
	f.Add(uint8(150), uint8(2), "")
	f.Add(uint8(255), uint8(0), strings.Repeat("A", 20_000))
	s := newSigner("id", fuzzKeys)
	issued := newToken(newID())
	good, err := s.sign(issued)
	require.NoError(f, err)
	f.Add(uint8(149), uint8(1), string(good[149]+1)) // changes only spare bits

	f.Fuzz(func(t *testing.T, at, cut uint8, text string) {
		start := min(int(at), len(good))
		value := good[:start] + text + good[min(start+int(cut), len(good)):]
		var (
			got claim
			ok  bool
		)
		requireFrugal(t, 0, func() { got, ok = s.verify(value) })
		require.Equal(t, value == good, ok)
		if ok {
			require.Equal(t, issued.claim(), got)
		}
	})
}

// FuzzString holds the shortcut for plain strings to what package json does.
func FuzzString(f *testing.F) {
	for _, seed := range []string{"", `"`, `""`, `"a"`, `"a"b"`, `"a\"`, `"\u0041"`, `"<&>"`, "\"\t\"", "\"\x7f\xff\"", "null", "1"} {
		f.Add(seed)
	}
	const key Key[string] = "k"
	f.Fuzz(func(t *testing.T, text string) {
		var want, stored string
		wantErr := json.Unmarshal([]byte(text), &want)
		got, err := key.decode([]byte(text))
		require.Equal(t, wantErr == nil, err == nil)
		require.Equal(t, want, got)

		raw, err := key.encode(text)
		if require.Equal(t, utf8.ValidString(text), err == nil); err == nil {
			require.NoError(t, json.Unmarshal(raw, &stored))
			require.Equal(t, text, stored)
		}
	})
}

func FuzzRecord(f *testing.F) {
	now := time.Unix(1_800_000_000, 0)
	r := newRecord(now, time.Hour)
	r.kind, r.loginHash, r.userAgent, r.ip = kindRemembered, make([]byte, 32), []byte("curl"), []byte("::1")
	r.values = values(nil).add("a", []byte(`"text"`)).add("", []byte("1"))
	r.rekey(digest{1}, now)
	r.encode()
	for n := range len(r.Data) + 1 {
		f.Add(r.Data[:n])
	}
	f.Add(append(bytes.Clone(r.Data[:fixedLen]), 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01))
	f.Add(append(bytes.Clone(r.Data[:fixedLen]), 0, 1, 7, 0, 0, 0))
	f.Add(append([]byte{2}, r.Data[1:]...))

	f.Fuzz(func(t *testing.T, data []byte) {
		r := record{Record: Record{Data: bytes.Clone(data)}}
		var err error
		requireFrugal(t, len(data), func() {
			if err = r.decode(); err == nil {
				r.info()
				r.justRetired(digest{}, now)
				r.values.with(changes{{"a", nil}})
			}
		})
		require.Equal(t, data, r.Data, "the store's bytes were changed")
		if err != nil {
			return
		}

		r.values = r.values.with(changes{{"new", []byte("1")}})
		r.rekey(digest{2}, now)
		r.encode()
		again := record{Record: r.Record}
		require.NoError(t, again.decode())
		require.Equal(t, r.Data[:1+len(r.hash)], append([]byte{recordFormat}, again.hash[:]...))
		require.Equal(t, r.info(), again.info())
		require.Equal(t, r.values, again.values)
		require.Equal(t, []byte("1"), again.values.get("new"))
	})
}
