// Package webtest has the HTTP client of the examples' tests.
package webtest

import (
	"errors"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// A Client is one visitor of a site, with cookies of its own. Any error fails the test.
type Client struct {
	HTTP      *http.Client
	UserAgent string // Go's own if empty

	t    *testing.T
	site *url.URL
}

// New returns a client that has the settings of base, and no cookies yet.
func New(t *testing.T, site string, base http.Client) *Client {
	parsed, err := url.Parse(site)
	require.NoError(t, err)
	base.Jar, err = cookiejar.New(nil)
	require.NoError(t, err)
	return &Client{HTTP: &base, t: t, site: parsed}
}

// Copy returns another client, with the cookies that c has for the site at this moment.
func (c *Client) Copy() *Client {
	other := New(c.t, c.site.String(), *c.HTTP)
	other.SetCookies(c.Cookies())
	return other
}

// Cookies returns those that c would send to the site.
func (c *Client) Cookies() []*http.Cookie { return c.HTTP.Jar.Cookies(c.site) }

// SetCookies takes cookies as if the site had set them.
func (c *Client) SetCookies(cookies []*http.Cookie) { c.HTTP.Jar.SetCookies(c.site, cookies) }

// A Reply is a response that has been read.
type Reply struct {
	Status         int
	URL            string // the path and query that answered, after any redirects
	Location, Body string
	Cookies        []*http.Cookie
}

// Get asks for a URL, or a path on the site.
func (c *Client) Get(target string) Reply {
	c.t.Helper()
	return c.Do(c.Request(http.MethodGet, target, ""))
}

// Post sends an encoded form.
func (c *Client) Post(target, form string) Reply {
	c.t.Helper()
	return c.Do(c.Request(http.MethodPost, target, form))
}

// Request returns a request for the test to change and pass to Do.
func (c *Client) Request(method, target, form string) *http.Request {
	c.t.Helper()
	u, err := c.site.Parse(target)
	require.NoError(c.t, err)
	r, err := http.NewRequest(method, u.String(), strings.NewReader(form))
	require.NoError(c.t, err)
	if method == http.MethodPost {
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if c.UserAgent != "" {
		r.Header.Set("User-Agent", c.UserAgent)
	}
	return r
}

// Do sends r and reads the response.
func (c *Client) Do(r *http.Request) Reply {
	c.t.Helper()
	resp, err := c.HTTP.Do(r)
	require.NoError(c.t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(c.t, errors.Join(err, resp.Body.Close()))
	return Reply{resp.StatusCode, resp.Request.URL.RequestURI(), resp.Header.Get("Location"), string(body), resp.Cookies()}
}
