package session

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/session/session/internal/fuzztest"
)

func FuzzCookieHeader(f *testing.F) {
	for _, seed := range []string{
		"", ";", "id", "id=", `id="`, `id="a"; id=b`, `x={"id":1}; id = a ;;`, "\u2000id=a", strings.Repeat("id=a;", 20),
	} {
		f.Add(seed, "other=1")
	}
	c := newCookie(http.Cookie{Name: "id"}, fuzzKeys)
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
