package routers_test

import (
	"io"
	"net"
	"net/http"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/gin-contrib/gzip"
	"github.com/gin-gonic/gin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/ginsession"
	"github.com/session/session/integration/internal/faulty"
)

func useInGin(sessions *session.Manager, site ginSite) http.Handler {
	engine := gin.Default()
	engine.Use(ginsession.Preload(sessions))
	site(engine)
	return engine
}

func ginAdapterApp(sessions *session.Manager) http.Handler {
	engine := gin.Default()
	engine.Use(ginsession.Middleware(sessions), ginsession.Wrap(http.NewCrossOriginProtection().Handler))
	engine.Static("/static", "public")

	pages := engine.Group("/", ginsession.Preload(sessions))
	pages.GET("/account", ginsession.Wrap(sessions.RequireLogin(nil)), func(c *gin.Context) {
		c.String(http.StatusOK, "user=%s", ginsession.From(c).UserID())
	})

	addGinLogin(sessions, engine)
	return engine
}

// ginServing is the adapter, with a route that runs handlers.
func ginServing(m *watched, handlers ...gin.HandlerFunc) http.Handler {
	return useInGin(m.Manager, func(engine *gin.Engine) { engine.Any("/", handlers...) })
}

func ginLogin(t *testing.T, m *watched) gin.HandlerFunc {
	return func(c *gin.Context) { m.logIn(t, c.Request) }
}

// ginAnswers are the ways in which a Gin handler begins a response.
var ginAnswers = map[string]func(c *gin.Context, status int){
	"Status":          func(c *gin.Context, status int) { c.Status(status) },
	"String":          func(c *gin.Context, status int) { c.String(status, "welcome") },
	"AbortWithError":  func(c *gin.Context, status int) { _ = c.AbortWithError(status, io.EOF) },
	"WriteString":     func(c *gin.Context, status int) { c.Status(status); _, _ = c.Writer.WriteString("welcome") },
	"Flush":           func(c *gin.Context, status int) { c.Status(status); c.Writer.Flush() },
	"a second Status": func(c *gin.Context, status int) { c.Status(http.StatusAccepted); c.Status(status) },
}

func eachGinAnswer(t *testing.T, test func(*testing.T, protocol, func(*gin.Context, int))) {
	for name, answer := range ginAnswers {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, proto protocol) { test(t, proto, answer) })
		})
	}
}

func TestTheGinAdapterKeepsALoginUnlessTheFinalStatusIsAFailure(t *testing.T) {
	eachGinAnswer(t, func(t *testing.T, proto protocol, answer func(*gin.Context, int)) {
		for status, logins := range map[int]int{http.StatusCreated: 1, http.StatusBadGateway: 0} {
			m := newWatched(t, session.Config{})
			early := func(c *gin.Context) { c.Status(http.StatusInternalServerError) } // Gin has not sent it
			got := post(t, proto, ginServing(m, early, ginLogin(t, m), func(c *gin.Context) { answer(c, status) }))
			assert.Equal(t, status, got.StatusCode)
			assert.Len(t, got.Cookies(), logins)
			assert.Equal(t, logins, m.logins(t))
			assert.NotContains(t, m.log.String(), "written past")
		}
	})
}

func TestTheGinAdapterAnswersAFailedSaveInPlaceOfTheHandler(t *testing.T) {
	statusOnly := func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusServiceUnavailable) }
	eachGinAnswer(t, func(t *testing.T, proto protocol, answer func(*gin.Context, int)) {
		for _, cfg := range []session.Config{{}, {ErrorHandler: statusOnly}} {
			m := newWatched(t, cfg)
			m.store.Fail(faulty.Update)
			got := post(t, proto, ginServing(m, ginLogin(t, m), func(c *gin.Context) {
				assert.NoError(t, note.Set(m.From(c.Request.Context()), "needs second factor"))
				c.Header("Location", "/account")
				answer(c, http.StatusSeeOther)
				c.Status(http.StatusOK)
			}))
			assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
			assert.NotContains(t, got.Text, "welcome")
			assert.Empty(t, got.Header.Get("Location"))
			assert.Empty(t, got.Cookies())
			assert.Zero(t, m.logins(t))
		}
	})
}

func TestTheGinAdapterWithdrawsALoginAfterAPanic(t *testing.T) {
	crash := func(*gin.Context) { panic("crash") }
	reset := &net.OpError{Op: "write", Err: os.NewSyscallError("write", syscall.ECONNRESET)}
	for name, tc := range map[string]struct {
		then   []gin.HandlerFunc
		status int
	}{
		"Recovery outside": {[]gin.HandlerFunc{crash}, http.StatusInternalServerError},
		"Recovery inside":  {[]gin.HandlerFunc{gin.Recovery(), crash}, http.StatusInternalServerError},
		// Recovery leaves the status of these two alone, so only from inside it are they seen.
		"after the header":   {[]gin.HandlerFunc{func(c *gin.Context) { c.String(http.StatusOK, "half") }, crash}, http.StatusOK},
		"a connection reset": {[]gin.HandlerFunc{func(*gin.Context) { panic(reset) }}, http.StatusOK},
	} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, proto protocol) {
				m := newWatched(t, session.Config{})
				got := post(t, proto, ginServing(m, append([]gin.HandlerFunc{ginLogin(t, m)}, tc.then...)...))
				assert.Equal(t, tc.status, got.StatusCode)
				assert.Zero(t, m.logins(t))
			})
		})
	}
}

// answerErrors is the usual middleware for errors that handlers have recorded.
func answerErrors(c *gin.Context) {
	if c.Next(); len(c.Errors) > 0 && !c.Writer.Written() {
		c.String(http.StatusInternalServerError, "sorry")
	}
}

func TestAnErrorThatGinRecordsNeverBecomesA500WithALogin(t *testing.T) {
	for chosen, want := range map[int]struct{ status, logins int }{
		http.StatusOK:         {http.StatusInternalServerError, 0},
		http.StatusBadRequest: {http.StatusInternalServerError, 0},
		http.StatusSeeOther:   {http.StatusSeeOther, 1},
	} {
		m := newWatched(t, session.Config{})
		engine := gin.New()
		engine.Use(answerErrors, ginsession.Middleware(m.Manager))
		engine.POST("/", ginLogin(t, m), func(c *gin.Context) { _ = c.Error(io.EOF); c.Status(chosen) })
		got := post(t, http1, engine)
		assert.Equal(t, want.status, got.StatusCode, chosen)
		assert.Len(t, got.Cookies(), want.logins, chosen)
		assert.Equal(t, want.logins, m.logins(t), chosen)
	}
}

func TestGinsErrorMiddlewareMayReplaceARedirectWithoutACookie(t *testing.T) {
	engine := gin.New()
	engine.Use(answerErrors, ginsession.Preload(newManager(t)))
	engine.POST("/", func(c *gin.Context) { _ = c.Error(io.EOF); c.Status(http.StatusSeeOther) })
	assert.Equal(t, "sorry", post(t, http1, engine).Text)
}

func TestAnErrorThatGinRecordedEarlierLeavesALoginAlone(t *testing.T) {
	m := newWatched(t, session.Config{})
	engine := gin.New()
	engine.POST("/", func(c *gin.Context) { _ = c.Error(io.EOF) }, ginsession.Middleware(m.Manager), ginLogin(t, m))
	assert.Len(t, post(t, http1, engine).Cookies(), 1)
}

func TestGinsHandleContextKeepsTheSessionOfAWrappedEngine(t *testing.T) {
	m := newWatched(t, session.Config{})
	engine := gin.New()
	engine.Use(ginsession.Middleware(m.Manager))
	engine.POST("/", func(c *gin.Context) {
		c.Request.URL.Path = "/login"
		engine.HandleContext(c)
		c.Abort() // or an older Gin runs the other route's handlers twice
	})
	engine.POST("/login", ginsession.Preload(m.Manager), ginLogin(t, m), func(c *gin.Context) { c.String(http.StatusOK, "welcome") })
	got := post(t, http1, m.Middleware(engine))
	assert.Equal(t, "welcome", got.Text)
	assert.Len(t, got.Cookies(), 1)
	assert.Equal(t, 1, m.logins(t))
}

func TestGinsCompressorStillDecidesAtTheFirstWrite(t *testing.T) {
	m := newWatched(t, session.Config{})
	engine := gin.New()
	engine.Use(gzip.Gzip(gzip.BestSpeed, gzip.WithMinLength(1000)), ginsession.Middleware(m.Manager))
	engine.POST("/", ginLogin(t, m), func(c *gin.Context) {
		c.String(http.StatusOK, "too short to compress")
		c.Status(http.StatusInternalServerError) // too late: the cookie is in the header
	})
	got := post(t, http1, engine)
	assert.Equal(t, http.StatusOK, got.StatusCode)
	assert.Equal(t, "too short to compress", got.Text)
	assert.Len(t, got.Cookies(), 1)
}

func TestTheGinAdapterLetsAStreamLiftItsDeadlineAndSeeTheClientGo(t *testing.T) {
	eachProtocol(t, func(t *testing.T, proto protocol) {
		clientGone := make(chan bool, 1)
		c := serve(t, proto, ginServing(newWatched(t, session.Config{}), func(c *gin.Context) {
			assert.NoError(t, http.NewResponseController(c.Writer).SetWriteDeadline(time.Time{}))
			tickUntilGone(c, clientGone)
		}))
		require.NoError(t, c.Open("GET", "/").Body.Close())
		assert.True(t, <-clientGone)
	})
}
