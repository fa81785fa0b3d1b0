package routers_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/internal/devicekey"
)

func TestADeviceRegistersUnderEveryRouterThoughNoRouteMatches(t *testing.T) {
	for name, app := range apps {
		t.Run(name, func(t *testing.T) {
			m := newWatched(t, session.Config{BindDevices: true})
			c := serve(t, http2, app(m.Manager))
			path, jwt := devicekey.New(t).Accept(c.Do("POST", "/login").Header.Get("Secure-Session-Registration"))

			got := c.Do("POST", path, "Secure-Session-Response", jwt)
			assert.Equal(t, http.StatusOK, got.StatusCode)
			assert.Regexp(t, `^\{"session_identifier":.*\}$`, got.Text)
			list, err := m.List(t.Context(), "alice")
			require.NoError(t, err)
			require.Len(t, list, 1)
			assert.True(t, list[0].Bound)
			assert.Equal(t, "user=alice", c.Do("GET", "/account").Text)
		})
	}
}
