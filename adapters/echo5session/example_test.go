package echo5session_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"strings"

	"github.com/labstack/echo/v5"

	"github.com/session/session"
	"github.com/session/session/adapters/echo5session"
)

func Example() {
	sessions, err := session.New(session.Config{})
	if err != nil {
		log.Fatal(err)
	}
	e := echo.New()

	e.Use(echo5session.Middleware(sessions), echo5session.Wrap(http.NewCrossOriginProtection().Handler))
	e.Static("/static", "public") // outside Preload, so it stays cacheable

	pages := e.Group("", echo5session.Preload(sessions))
	pages.POST("/login", func(c *echo.Context) error {
		// Check the password first.
		if err := echo5session.Manager(c).RegenerateOnLogin(c.Request().Context(), "alice"); err != nil {
			return err
		}
		return c.Redirect(http.StatusSeeOther, "/account")
	})
	pages.GET("/account", func(c *echo.Context) error {
		return c.String(http.StatusOK, "Hello, "+echo5session.From(c).UserID())
	}, echo5session.Wrap(sessions.RequireLogin(nil)))

	server := httptest.NewTLSServer(e)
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
