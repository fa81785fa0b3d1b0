// Package migrating_test checks docs/migrating.md against the real alexedwards/scs,
// gorilla/sessions and gin-contrib/sessions.
package migrating_test

import (
	"crypto/rand"
	"net/http"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.ReleaseMode)
	m.Run()
}

func newKey() []byte { return []byte(rand.Text() + rand.Text()) }

func newManager(t *testing.T, cfg session.Config) *session.Manager {
	t.Helper()
	sessions, err := session.New(cfg)
	require.NoError(t, err)
	return sessions
}

// host is that of a visitor in process.
const host = "example.com"

func newBrowser(t *testing.T) *visitor.Visitor { return visitor.InProcess(t, nil) }

// onlyCookie returns the one cookie that r sets.
func onlyCookie(t *testing.T, r visitor.Reply) *http.Cookie {
	t.Helper()
	require.Len(t, r.Cookies(), 1)
	return r.Cookies()[0]
}
