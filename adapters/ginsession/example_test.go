package ginsession_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"strings"

	"github.com/gin-gonic/gin"

	"github.com/session/session"
	"github.com/session/session/adapters/ginsession"
)

func Example() {
	sessions, err := session.New(session.Config{})
	if err != nil {
		log.Fatal(err)
	}
	gin.SetMode(gin.ReleaseMode)
	engine := gin.New()

	engine.Use(ginsession.Middleware(sessions), ginsession.Wrap(http.NewCrossOriginProtection().Handler))
	engine.Static("/static", "public") // outside Preload, so it stays cacheable

	pages := engine.Group("/", ginsession.Preload(sessions))
	pages.POST("/login", func(c *gin.Context) {
		// Check the password first.
		if err := ginsession.Manager(c).RegenerateOnLogin(c.Request.Context(), "alice"); err != nil {
			_ = c.AbortWithError(http.StatusServiceUnavailable, err)
			return
		}
		c.Redirect(http.StatusSeeOther, "/account")
	})
	pages.GET("/account", ginsession.Wrap(sessions.RequireLogin(nil)), func(c *gin.Context) {
		c.String(http.StatusOK, "Hello, %s", ginsession.From(c).UserID())
	})

	server := httptest.NewTLSServer(engine)
	defer server.Close()
	browser := server.Client()
	browser.Jar, _ = cookiejar.New(nil)
	show(browser.Get(server.URL + "/account"))
	show(browser.PostForm(server.URL+"/login", nil))
	// Output:
	// 401 Unauthorized
	// 200 Hello, alice
}

func show(resp *http.Response, err error) {
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(resp.StatusCode, strings.TrimSpace(string(body)))
}
