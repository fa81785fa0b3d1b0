package migrating_test

import (
	"net/http"
	"testing"

	"github.com/gin-contrib/sessions"
	"github.com/gin-contrib/sessions/cookie"
	"github.com/gin-gonic/gin"
	"github.com/stretchr/testify/assert"

	"github.com/session/session"
	"github.com/session/session/adapters/ginsession"
)

func oldRoutes(engine *gin.Engine, store sessions.Store) {
	engine.Use(sessions.Sessions("session", store))
	engine.POST("/login", func(c *gin.Context) {
		s := sessions.Default(c)
		s.Set("userID", "alice")
		s.Set("fullName", "Alice Liddell")
		if err := s.Save(); err != nil {
			_ = c.AbortWithError(http.StatusServiceUnavailable, err)
		}
	})
	engine.GET("/account", func(c *gin.Context) {
		s := sessions.Default(c)
		if s.Get("userID") == nil {
			c.AbortWithStatus(http.StatusUnauthorized)
			return
		}
		c.String(http.StatusOK, "Hello, %s", s.Get("fullName"))
	})
}

func routes(engine *gin.Engine, manager *session.Manager) {
	engine.Use(ginsession.Middleware(manager), ginsession.Wrap(http.NewCrossOriginProtection().Handler))
	pages := engine.Group("/", ginsession.Preload(manager))
	pages.POST("/login", func(c *gin.Context) {
		err := ginsession.Manager(c).RegenerateOnLogin(c.Request.Context(), "alice", fullName.With("Alice Liddell"))
		if err != nil {
			_ = c.AbortWithError(http.StatusServiceUnavailable, err)
		}
	})
	pages.GET("/account", ginsession.Wrap(manager.RequireLogin(nil)), func(c *gin.Context) {
		c.String(http.StatusOK, "Hello, %s", fullName.Or(ginsession.From(c), ""))
	})
}

func TestAGinAppAnswersAlikeBeforeAndAfter(t *testing.T) {
	before, after := gin.New(), gin.New()
	oldRoutes(before, cookie.NewStore(newKey()))
	routes(after, newManager(t, session.Config{}))

	for name, app := range map[string]http.Handler{"gin-contrib": before, "session": after} {
		t.Run(name, func(t *testing.T) {
			b := newBrowser(t)
			assert.Equal(t, http.StatusUnauthorized, b.To(app).Do("GET", "/account").StatusCode)
			assert.Equal(t, http.StatusOK, b.To(app).Do("POST", "/login").StatusCode)
			assert.Equal(t, "Hello, Alice Liddell", b.To(app).Do("GET", "/account").Text)
		})
	}
}
