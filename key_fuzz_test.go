package session

import (
	"encoding/json"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
)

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
