package session

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/internal/fuzztest"
	"github.com/session/session/internal/record"
)

// These are the few tests that need the package's internals. The tests of its API are
// in internal/apitest.

func TestWhichSessionTheTokensOpen(t *testing.T) {
	const live = record.Live
	for _, tc := range []struct {
		tokens   []record.Verdict
		state    state
		toEnd    string // by place among the tokens
		rejected bool
	}{
		{nil, stateNew, "", false},
		{[]record.Verdict{live}, stateLive, "", false},
		{[]record.Verdict{record.Unknown}, stateNew, "", false},
		{[]record.Verdict{record.WrongSecret}, stateNew, "", true},
		{[]record.Verdict{record.Foreign}, stateNew, "", false},
		{[]record.Verdict{record.Corrupt}, stateNew, "0", false},
		{[]record.Verdict{record.Incomplete}, stateNew, "0", true},
		{[]record.Verdict{record.Replaced}, stateEnded, "", false},
		{[]record.Verdict{record.Renewed}, stateEnded, "0", false},
		{[]record.Verdict{record.Unproven}, stateUnproven, "0", false},
		{[]record.Verdict{record.NewerFormat}, stateUnreadable, "0", false},
		{[]record.Verdict{live, record.Unknown, record.Replaced, record.Renewed}, stateLive, "3", false},
		{[]record.Verdict{live, record.WrongSecret, record.Incomplete}, stateLive, "2", true},
		{[]record.Verdict{live, live}, stateNew, "01", true},
		{[]record.Verdict{live, live, record.Replaced}, stateNew, "01", true},
		{[]record.Verdict{live, record.Unproven}, stateUnproven, "01", false},
		{[]record.Verdict{live, live, record.Unproven, record.NewerFormat}, stateUnreadable, "0123", false},
	} {
		var candidates []candidate
		for i, st := range tc.tokens {
			candidates = append(candidates, candidate{st, recordRef{id: fmt.Sprint(i)}})
		}
		for range 2 { // the order does not matter
			slices.Reverse(candidates)
			c := choose(candidates)
			var ids []string
			for _, h := range c.toEnd {
				ids = append(ids, h.id)
			}
			slices.Sort(ids)
			assert.Equal(t, tc.state, c.state, tc.tokens)
			assert.Equal(t, tc.toEnd, strings.Join(ids, ""), tc.tokens)
			assert.Equal(t, tc.rejected, c.rejected, tc.tokens)
		}
	}
}

func FuzzCookieHeader(f *testing.F) {
	for _, seed := range []string{
		"", ";", "id", "id=", `id="`, `id="a"; id=b`, `x={"id":1}; id = a ;;`, "\u2000id=a", strings.Repeat("id=a;", 20),
	} {
		f.Add(seed, "other=1")
	}
	c := newCookie(http.Cookie{Name: "id"}, [][]byte{randomBytes(minKeyLen)})
	find := func(lines ...string) []string { return slices.Collect(cookieValues(lines, "id")) }
	f.Fuzz(func(t *testing.T, first, second string) {
		lines, found := []string{first, second}, find(first, second)
		fuzztest.RequireFrugal(t, 0, func() { require.Empty(t, c.read(nil, lines).claims) })
		for _, theirs := range (&http.Request{Header: http.Header{"Cookie": lines}}).CookiesNamed("id") {
			if theirs.Value != "" && !strings.Contains(theirs.Value, " ") { // we trim spaces, and no token has one
				require.Contains(t, found, theirs.Value, "net/http finds a cookie that we miss")
			}
		}
		require.Equal(t, append(found, "ours"), find(first, second+"; id=ours"), "junk hides our cookie")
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
