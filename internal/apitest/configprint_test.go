package apitest

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// A keyedStore is an app's own store, with a secret that printing it would show.
type keyedStore struct {
	session.Store
	Key []byte
}

func TestAPrintedOrLoggedConfigShowsItsSettingsAndNoKey(t *testing.T) {
	cfg := session.Config{
		Store:       keyedStore{Key: otherKey},
		SigningKeys: [][]byte{testKey, otherKey},
		IdleTimeout: time.Hour,
		MaxPerUser:  4711,
		Cookie:      session.CookieConfig{Name: "shop"},
		Passive:     func(*http.Request) bool { return false },
	}
	type (
		nesting   struct{ Sessions session.Config }
		embedding struct{ session.Config }
	)
	verbs := strings.Fields("%v %+v %#v %s %q %x %X %d %c %o %b %U %t %e %8.3v")
	forms := []string{base64.StdEncoding.EncodeToString(testKey), base64.StdEncoding.EncodeToString(otherKey)}
	for _, verb := range verbs {
		for _, key := range cfg.SigningKeys {
			forms = append(forms, strings.TrimPrefix(fmt.Sprintf(verb, key), "[]byte"))
		}
	}
	check := func(text string, settings ...string) {
		t.Helper()
		for _, form := range forms {
			assert.NotContains(t, text, form)
		}
		for _, setting := range settings {
			assert.Contains(t, text, setting)
		}
	}
	settings := []string{"MaxPerUser", "4711", "shop", "keyedStore", "(2 hidden)"}

	for _, value := range []any{cfg, &cfg, embedding{cfg}, &embedding{cfg}, nesting{cfg}, []*session.Config{&cfg}} {
		for _, verb := range verbs {
			check(fmt.Sprintf(verb, value), append(settings, "IdleTimeout:1h0m0s")...)
		}
		var asText, asJSON strings.Builder
		slog.New(slog.NewTextHandler(&asText, nil)).Info("starting", "config", value)
		slog.New(slog.NewJSONHandler(&asJSON, nil)).Info("starting", "config", value)
		check(asText.String(), settings...)
		check(asJSON.String())
		if _, direct := value.(slog.LogValuer); direct { // JSON cannot encode the others, which hold functions
			check(asJSON.String(), settings...)
			assert.NotContains(t, asJSON.String(), "ERROR")
		}
	}
	assert.Equal(t, [][]byte{testKey, otherKey}, cfg.SigningKeys)
}

func TestAConfigIsStillReadFromJSONWithItsKeys(t *testing.T) {
	var settings struct {
		session.Config
		Addr string
	}
	text := fmt.Sprintf(`{"Addr": ":8080", "SigningKeys": [%q]}`, base64.StdEncoding.EncodeToString(testKey))
	require.NoError(t, json.Unmarshal([]byte(text), &settings))
	assert.Equal(t, ":8080", settings.Addr)
	assert.Equal(t, [][]byte{testKey}, settings.SigningKeys)
}
