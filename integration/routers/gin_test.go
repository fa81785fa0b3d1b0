package routers_test

import (
	"io"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/gin-gonic/gin/testdata/protoexample"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// guard turns RequireLogin or RequireRecentLogin into Gin middleware.
func guard(check func(http.Handler) http.Handler) gin.HandlerFunc {
	return func(c *gin.Context) {
		passed := false
		pass := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { passed = true })
		check(pass).ServeHTTP(c.Writer, c.Request)
		if !passed {
			c.Abort()
		}
	}
}

func ginApp(sessions *session.Manager) http.Handler {
	engine := gin.Default()
	engine.GET("/account", guard(sessions.RequireLogin(nil)), func(c *gin.Context) {
		s, err := sessions.Load(c.Request.Context())
		if err != nil {
			_ = c.AbortWithError(http.StatusInternalServerError, err)
			return
		}
		c.String(http.StatusOK, "user=%s", s.UserID())
	})
	addGinLogin(sessions, engine)
	return http.NewCrossOriginProtection().Handler(sessions.Middleware(engine))
}

func addGinLogin(sessions *session.Manager, engine *gin.Engine) {
	engine.POST("/login", func(c *gin.Context) {
		if err := sessions.RegenerateOnLogin(c.Request.Context(), "alice"); err != nil || c.Request.URL.Query().Has("crash") {
			panic("login failed")
		}
		c.Redirect(http.StatusSeeOther, "/account")
	})
	engine.POST("/logout", func(c *gin.Context) {
		if err := sessions.Logout(c.Request.Context()); err != nil {
			panic(err)
		}
		c.Status(http.StatusNoContent)
	})
}

// A ginSite adds routes to an engine. They must come after the engine's Use.
type ginSite func(*gin.Engine)

func (site ginSite) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	engine := gin.Default()
	site(engine)
	engine.ServeHTTP(w, r)
}

// newerGinHelpers are those that the oldest Gin lacks.
var newerGinHelpers map[string]gin.HandlerFunc

func TestGinsResponseHelpersAnswerAsWithoutSessions(t *testing.T) {
	dir, file := sampleFile(t)
	const ok = http.StatusAccepted
	helpers := map[string]gin.HandlerFunc{
		"Nothing":             func(*gin.Context) {},
		"Status":              func(c *gin.Context) { c.Status(http.StatusNoContent) },
		"String":              func(c *gin.Context) { c.String(ok, "hello") },
		"HTML":                func(c *gin.Context) { c.HTML(ok, "page", hello) },
		"JSON":                func(c *gin.Context) { c.JSON(ok, hello) },
		"IndentedJSON":        func(c *gin.Context) { c.IndentedJSON(ok, hello) },
		"SecureJSON":          func(c *gin.Context) { c.SecureJSON(ok, []greeting{hello}) },
		"JSONP":               func(c *gin.Context) { c.JSONP(ok, hello) },
		"AsciiJSON":           func(c *gin.Context) { c.AsciiJSON(ok, hello) },
		"PureJSON":            func(c *gin.Context) { c.PureJSON(ok, hello) },
		"XML":                 func(c *gin.Context) { c.XML(ok, hello) },
		"YAML":                func(c *gin.Context) { c.YAML(ok, hello) },
		"TOML":                func(c *gin.Context) { c.TOML(ok, hello) },
		"ProtoBuf":            func(c *gin.Context) { c.ProtoBuf(ok, &protoexample.Test{Label: new("hello")}) },
		"Negotiate":           func(c *gin.Context) { c.Negotiate(ok, gin.Negotiate{Offered: []string{gin.MIMEJSON}, Data: hello}) },
		"Data":                func(c *gin.Context) { c.Data(ok, "image/png", []byte{0, 1}) },
		"DataFromReader":      func(c *gin.Context) { c.DataFromReader(ok, 5, "text/plain", strings.NewReader("hello"), nil) },
		"File":                func(c *gin.Context) { c.File(filepath.Join(dir, file)) },
		"FileFromFS":          func(c *gin.Context) { c.FileFromFS(file, http.Dir(dir)) },
		"FileAttachment":      func(c *gin.Context) { c.FileAttachment(filepath.Join(dir, file), "a.txt") },
		"Redirect":            func(c *gin.Context) { c.Redirect(http.StatusFound, "/next") },
		"SetCookie":           func(c *gin.Context) { c.SetCookie("theme", "dark", 0, "/", "", true, true) },
		"SSEvent":             func(c *gin.Context) { c.SSEvent("greeting", hello) },
		"AbortWithStatus":     func(c *gin.Context) { c.AbortWithStatus(http.StatusTeapot) },
		"AbortWithStatusJSON": func(c *gin.Context) { c.AbortWithStatusJSON(http.StatusTeapot, hello) },
		"AbortWithError":      func(c *gin.Context) { _ = c.AbortWithError(http.StatusTeapot, io.EOF) },
	}
	maps.Copy(helpers, newerGinHelpers)
	build := func(first func(*http.Request)) ginSite {
		return func(engine *gin.Engine) {
			engine.SetHTMLTemplate(page)
			engine.Use(func(c *gin.Context) { first(c.Request) })
			for name, helper := range helpers {
				engine.GET("/"+name, helper)
			}
		}
	}
	names := slices.Sorted(maps.Keys(helpers))
	t.Run("around", func(t *testing.T) { assertMountKeepsHelpers(t, around, names, build) })
	t.Run("Use", func(t *testing.T) { assertMountKeepsHelpers(t, useInGin, names, build) })
}

func TestGinStreamsServerSentEvents(t *testing.T) {
	build := func(first func(*http.Request), next <-chan struct{}) ginSite {
		return func(engine *gin.Engine) {
			engine.GET("/stream", func(c *gin.Context) {
				first(c.Request)
				started := false
				c.Stream(func(io.Writer) bool {
					if !started {
						started = true
						c.SSEvent("one", hello)
						return true
					}
					<-next
					c.SSEvent("two", hello)
					return false
				})
			})
		}
	}
	t.Run("around", func(t *testing.T) { assertMountStreams(t, around, build) })
	t.Run("Use", func(t *testing.T) { assertMountStreams(t, useInGin, build) })
}

func tickUntilGone(c *gin.Context, clientGone chan<- bool) {
	defer close(clientGone) // also if Stream panics
	giveUp := time.Now().Add(patience)
	clientGone <- c.Stream(func(io.Writer) bool {
		c.SSEvent("tick", "")
		return time.Now().Before(giveUp)
	})
}

func TestGinsStreamNoticesThatTheClientHasGone(t *testing.T) {
	eachProtocol(t, func(t *testing.T, proto protocol) {
		clientGone := make(chan bool, 1)
		engine := gin.Default()
		engine.GET("/stream", func(c *gin.Context) { tickUntilGone(c, clientGone) })
		c := serve(t, proto, newManager(t).Middleware(engine))
		require.NoError(t, c.Open("GET", "/stream").Body.Close())
		assert.True(t, <-clientGone)
	})
}

func TestGinsOwnContextCarriesTheSessionOnlyWithFallback(t *testing.T) {
	for fallback, want := range map[bool]error{false: session.ErrNoMiddleware, true: nil} {
		sessions, loaded := newManager(t), make(chan error, 1)
		engine := gin.New()
		engine.ContextWithFallback = fallback
		engine.GET("/", func(c *gin.Context) {
			_, err := sessions.Load(c)
			loaded <- err
		})
		serve(t, http1, sessions.Middleware(engine)).Do("GET", "/")
		assert.ErrorIs(t, <-loaded, want)
	}
}
