// Package visitor has the HTTP client of the integration tests. It keeps cookies as a
// browser does, and reaches an app over the network or by calling its handler.
package visitor

import (
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const patience = time.Minute // only a failing test waits this long

// A Visitor is one person's browser. An error of the network fails its test.
type Visitor struct {
	// URL comes before each path.
	URL string

	// Header goes out with each request.
	Header http.Header

	// Client has the cookies. It follows no redirect, until CheckRedirect is set to nil.
	Client *http.Client

	t testing.TB
}

// New returns a visitor of the site at url. A nil transport is the default one.
func New(t testing.TB, url string, transport http.RoundTripper) *Visitor {
	t.Helper()
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	return &Visitor{URL: url, Header: http.Header{}, t: t, Client: &http.Client{
		Transport:     transport,
		Jar:           jar,
		Timeout:       patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Of returns a visitor of a server that has started.
func Of(t testing.TB, server *httptest.Server) *Visitor {
	t.Helper()
	return New(t, server.URL, server.Client().Transport)
}

// InProcess returns a visitor of https://example.com whose requests are calls of h.
// It needs no socket, and so works under synctest.
func InProcess(t testing.TB, h http.Handler) *Visitor {
	t.Helper()
	return New(t, "https://example.com", nil).To(h)
}

// To returns the same browser, with h answering in place of the site. The two share
// their cookies.
func (v *Visitor) To(h http.Handler) *Visitor {
	same := v.At(v.URL)
	same.Client.Transport, same.Client.Timeout = direct{h}, 0 // a handler may sleep for days in synctest
	return same
}

// At returns the same browser at another URL. Cookies ignore the port, so it takes its
// session to another instance on the same host.
func (v *Visitor) At(url string) *Visitor {
	client := *v.Client
	return &Visitor{URL: url, Header: v.Header.Clone(), Client: &client, t: v.t}
}

// Copy returns another browser, with the cookies that v would now send to its URL.
func (v *Visitor) Copy() *Visitor {
	v.t.Helper()
	other := v.At(v.URL)
	other.Client.Jar = New(v.t, v.URL, nil).Client.Jar
	other.SetCookies(v.Cookies()...)
	return other
}

// Cookies returns those that v would send to its URL.
func (v *Visitor) Cookies() []*http.Cookie { return v.Client.Jar.Cookies(v.site()) }

// SetCookies has v take the cookies as if its URL had set them.
func (v *Visitor) SetCookies(cookies ...*http.Cookie) { v.Client.Jar.SetCookies(v.site(), cookies) }

func (v *Visitor) site() *url.URL {
	site, err := url.Parse(v.URL + "/")
	require.NoError(v.t, err)
	return site
}

// A Reply is a response whose body has been read.
type Reply struct {
	*http.Response
	Text string
}

// Do sends a request without a body. header is names and values in turn.
func (v *Visitor) Do(method, path string, header ...string) Reply {
	v.t.Helper()
	return v.Send(v.Request(method, path, nil, header...))
}

// Get is Do with GET.
func (v *Visitor) Get(path string, header ...string) Reply {
	v.t.Helper()
	return v.Do(http.MethodGet, path, header...)
}

// Post is Do with POST.
func (v *Visitor) Post(path string, header ...string) Reply {
	v.t.Helper()
	return v.Do(http.MethodPost, path, header...)
}

// Submit posts a form, such as "name=alice&password=wonderland".
func (v *Visitor) Submit(path, form string, header ...string) Reply {
	v.t.Helper()
	r := v.Request(http.MethodPost, path, strings.NewReader(form), header...)
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	return v.Send(r)
}

// Open is Do for a stream: it returns as soon as the header has arrived.
func (v *Visitor) Open(method, path string, header ...string) *http.Response {
	v.t.Helper()
	resp, err := v.Client.Do(v.Request(method, path, nil, header...))
	require.NoError(v.t, err)
	v.t.Cleanup(func() { _ = resp.Body.Close() })
	return resp
}

// Request returns a request for Send, or for Client.Do where an error is expected.
func (v *Visitor) Request(method, path string, body io.Reader, header ...string) *http.Request {
	v.t.Helper()
	r, err := http.NewRequestWithContext(v.t.Context(), method, v.URL+path, body)
	require.NoError(v.t, err)
	maps.Copy(r.Header, v.Header.Clone())
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	return r
}

// Send sends r, and reads the whole response.
func (v *Visitor) Send(r *http.Request) Reply {
	v.t.Helper()
	resp, err := v.Client.Do(r)
	require.NoError(v.t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(v.t, errors.Join(err, resp.Body.Close()))
	return Reply{resp, string(body)}
}

// direct hands a request to a handler in the form that a server would.
type direct struct{ http.Handler }

func (d direct) RoundTrip(sent *http.Request) (*http.Response, error) {
	w, r := httptest.NewRecorder(), httptest.NewRequest(sent.Method, sent.URL.RequestURI(), sent.Body)
	r.Host, r.Header, r.ContentLength = sent.URL.Host, sent.Header.Clone(), sent.ContentLength
	if sent.URL.Scheme == "https" {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, ServerName: sent.URL.Hostname()}
	}
	d.ServeHTTP(w, r)
	resp := w.Result()
	resp.Request = sent
	return resp, nil
}
