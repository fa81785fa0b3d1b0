package apitest

import (
	"bufio"
	"bytes"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// turnedAway returns h's answer to a request line, such as "GET /orders", and header lines.
func turnedAway(t *testing.T, h http.Handler, requestLine string, header ...string) *http.Response {
	t.Helper()
	lines := append([]string{requestLine + " HTTP/1.1", "Host: app.example"}, header...)
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(strings.Join(lines, "\r\n") + "\r\n\r\n")))
	require.NoError(t, err)
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w.Result()
}

func loginAndThen(next string) string { return "/login?next=" + url.QueryEscape(next) }

func TestRedirectToLoginNamesThePageThatWasAskedFor(t *testing.T) {
	h := session.RedirectToLogin("/login")
	for requestLine, want := range map[string]string{
		"GET /orders?page=2&q=a%26b+c":      loginAndThen("/orders?page=2&q=a%26b+c"),
		"HEAD /files/a%2Fb":                 loginAndThen("/files/a%2Fb"),
		`GET /search?q=a\b`:                 loginAndThen(`/search?q=a\b`),
		"GET http://app.example/orders?a=1": loginAndThen("/orders?a=1"),
		"POST /orders":                      "/login",
		"DELETE /orders/7":                  "/login",
		"GET //other.example/":              "/login",
		"GET /" + strings.Repeat("a", 2048): "/login",
	} {
		resp := turnedAway(t, h, requestLine)
		assert.Equal(t, http.StatusSeeOther, resp.StatusCode, requestLine)
		assert.Equal(t, want, resp.Header.Get("Location"), requestLine)
	}
}

func TestRedirectToLoginKeepsThePrefixThatARouterStripped(t *testing.T) {
	h := http.StripPrefix("/shop", http.StripPrefix("/admin", session.RedirectToLogin("/login")))
	assert.Equal(t, loginAndThen("/shop/admin/users?a=1"), turnedAway(t, h, "GET /shop/admin/users?a=1").Header.Get("Location"))
}

func TestRedirectToLoginWorksWithARequestThatNoServerRead(t *testing.T) {
	r, err := http.NewRequest(http.MethodGet, "https://app.example/orders?a=1", nil)
	require.NoError(t, err)
	w := httptest.NewRecorder()
	session.RedirectToLogin("/login").ServeHTTP(w, r)
	assert.Equal(t, loginAndThen("/orders?a=1"), w.Header().Get("Location"))
}

func TestRedirectToLoginKeepsTheRestOfTheLoginURL(t *testing.T) {
	for loginURL, want := range map[string]string{
		"/login?lang=ja&sso":             "/login?lang=ja&sso&next=%2Forders",
		"/login#form?":                   "/login?next=%2Forders#form?",
		"/login?next=/home&a=%2F#form":   "/login?a=%2F&next=%2Forders#form",
		"https://id.example/login?app=1": "https://id.example/login?app=1&next=%2Forders",
	} {
		h := session.RedirectToLogin(loginURL)
		assert.Equal(t, want, turnedAway(t, h, "GET /orders").Header.Get("Location"))
		assert.Equal(t, loginURL, turnedAway(t, h, "POST /orders").Header.Get("Location"), "no trace of the last visitor")
	}
}

func TestRedirectToLoginRefusesWhatIsNoURLWhenTheAppStarts(t *testing.T) {
	for _, loginURL := range []string{"", "/login\n", "/100%"} {
		assert.Panics(t, func() { session.RedirectToLogin(loginURL) }, "%q", loginURL)
	}
}

func TestOnlyAClientThatWantsAPageIsRedirected(t *testing.T) {
	const redirected, refused = http.StatusSeeOther, http.StatusUnauthorized
	for name, tc := range map[string]struct {
		header []string
		want   int
	}{
		"a navigation":         {[]string{"Accept: text/html,application/xhtml+xml,*/*;q=0.8", "Sec-Fetch-Mode: navigate"}, redirected},
		"a download":           {[]string{"Accept: */*", "Sec-Fetch-Mode: navigate"}, redirected},
		"Turbo":                {[]string{"Accept: text/vnd.turbo-stream.html, text/html", "Sec-Fetch-Mode: cors"}, redirected},
		"HTML in a later line": {[]string{"Accept: application/json", "Accept: Text/HTML; q=0.5"}, redirected},
		"Back in htmx 2":       {[]string{"HX-History-Restore-Request: true", "HX-Request: true", "Sec-Fetch-Mode: cors"}, redirected},
		"Back in htmx 4":       {[]string{"HX-History-Restore-Request: true", "Sec-Fetch-Mode: cors"}, redirected},
		"curl":                 {[]string{"Accept: */*"}, redirected},
		"fetch":                {[]string{"Accept: */*", "Sec-Fetch-Mode: cors"}, refused},
		"jQuery":               {[]string{"Accept: */*", "X-Requested-With: XMLHttpRequest"}, refused},
		"an API's client":      {[]string{"Accept: application/json, text/plain, */*"}, refused},
		"anything but HTML":    {[]string{"Accept: text/html;q=0, */*"}, refused},
		"an event stream":      {[]string{"Accept: text/event-stream", "Sec-Fetch-Mode: cors"}, refused},
		"an image":             {[]string{"Accept: image/*,*/*;q=0.8", "Sec-Fetch-Mode: no-cors"}, refused},
	} {
		resp := turnedAway(t, session.RedirectToLogin("/login"), "GET /orders", tc.header...)
		assert.Equal(t, tc.want, resp.StatusCode, name)
		assert.Equal(t, tc.want == redirected, resp.Header.Get("Location") != "", name)
		assert.Empty(t, resp.Header.Get("HX-Redirect"), name)
	}
}

func TestHtmxIsToldToLoadTheLoginAsAWholePage(t *testing.T) {
	const current, boosted = "HX-Current-URL: https://app.example/orders?page=2#top", "HX-Boosted: true"
	for _, tc := range []struct {
		requestLine string
		header      []string
		want        string
	}{
		{"GET /rows", []string{current}, loginAndThen("/orders?page=2")},
		{"POST /rows", []string{current, "Accept: text/html"}, loginAndThen("/orders?page=2")},
		{"GET /billing", []string{current, boosted}, loginAndThen("/billing")},
		{"POST /billing", []string{current, boosted}, loginAndThen("/orders?page=2")},
		{"GET /rows", nil, "/login"},
		{"GET /rows", []string{"HX-Current-URL: https://app.example//other.example"}, "/login"},
		{"GET /rows", []string{"HX-Current-URL: about:blank"}, "/login"},
	} {
		resp := turnedAway(t, session.RedirectToLogin("/login"), tc.requestLine, append(tc.header, "HX-Request: true")...)
		assert.Equal(t, http.StatusUnauthorized, resp.StatusCode, tc)
		assert.Equal(t, tc.want, resp.Header.Get("HX-Redirect"), tc)
		assert.Empty(t, resp.Header.Get("Location"), tc)
	}
}

func TestAGuestWhoIsSentToTheLoginGetsNoSession(t *testing.T) {
	store := session.NewMemoryStore(session.MemoryConfig{})
	a := newApp(t, session.Config{Store: store})
	resp := a.send("", a.Preload(a.RequireLogin(session.RedirectToLogin("/login"))(okHandler)))
	assert.Equal(t, loginAndThen("/"), resp.header.Get("Location"))
	assert.Contains(t, resp.header.Get("Cache-Control"), "private")
	assert.Empty(t, resp.cookies)
	assert.Zero(t, countsOf(t, store))
}

var (
	pathsOnThisSite = []string{
		"/", "/orders", "/orders/?page=2&q=a%26b#top", "/a//b", "/a/../b", "/注文", "/a b", "/@other.example",
		"/out?to=https://other.example//", `/search?q=a\b`, "/" + strings.Repeat("a", 2000),
	}
	otherPlaces = []string{
		"", "*", "orders", "?a=1", "#top", "https://other.example/", "https:other.example", "javascript:alert(1)",
		"//other.example", "///other.example", " //other.example", `\\other.example`, `/\other.example`,
		"/\t/other.example", "/\n/other.example", "/\r/other.example", "/a\x00", "/a#\r\nSet-Cookie: a=b",
		`/./\other.example`, `/a/../\other.example`, `/#/../\other.example`, "/#/../\t/other.example",
		"/.//other.example", "/a/..//other.example", "/%2e//other.example", "/100%",
		"/" + strings.Repeat("a", 2048), "/" + strings.Repeat("注", 300),
	}
)

func returnPathOf(next string) string {
	return session.ReturnPath(httptest.NewRequest(http.MethodGet, loginAndThen(next), nil), "/home")
}

func TestReturnPathGivesOnlyPathsOnThisSite(t *testing.T) {
	for _, next := range pathsOnThisSite {
		assert.Equal(t, next, returnPathOf(next))
	}
	for _, next := range otherPlaces {
		assert.Equal(t, "/home", returnPathOf(next), "%q", next)
	}
}

// staysOnTheSite follows the URL Standard: a browser trims spaces and control characters,
// drops tabs and line breaks, and reads a backslash as a slash.
func staysOnTheSite(location string) bool {
	location = strings.TrimFunc(location, func(c rune) bool { return c <= ' ' })
	location = strings.NewReplacer("\t", "", "\r", "", "\n", "", `\`, "/").Replace(location)
	return strings.HasPrefix(location, "/") && !strings.HasPrefix(location, "//")
}

func FuzzReturnPath(f *testing.F) {
	for _, next := range append(otherPlaces, pathsOnThisSite...) {
		f.Add(next)
	}
	f.Fuzz(func(t *testing.T, next string) {
		got := returnPathOf(next)
		require.Contains(t, []string{next, "/home"}, got)
		w := httptest.NewRecorder()
		http.Redirect(w, httptest.NewRequest(http.MethodPost, "/auth/login", nil), got, http.StatusSeeOther)
		for _, location := range []string{got, w.Header().Get("Location")} {
			require.True(t, staysOnTheSite(location), "%q", location)
			require.LessOrEqual(t, len(location), 2048)
		}
	})
}

const urlencoded = "application/x-www-form-urlencoded"

func posted(contentType, body string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/login?next=/query", strings.NewReader(body))
	r.Header.Set("Content-Type", contentType)
	return r
}

// multipartForm has the field next, and then a file of that size.
func multipartForm(t *testing.T, size int) (contentType, body string) {
	var text bytes.Buffer
	form := multipart.NewWriter(&text)
	require.NoError(t, form.WriteField("next", "/form"))
	file, err := form.CreateFormFile("photo", "photo.png")
	require.NoError(t, err)
	_, err = file.Write(make([]byte, size))
	require.NoError(t, err)
	require.NoError(t, form.Close())
	return form.FormDataContentType(), text.String()
}

func TestReturnPathPrefersTheFormToTheQuery(t *testing.T) {
	uploadType, upload := multipartForm(t, 1<<20)
	for name, tc := range map[string]struct{ contentType, body, want string }{
		"a form":             {urlencoded + "; charset=UTF-8", "user=alice&next=%2Fform", "/form"},
		"a form without it":  {urlencoded, "user=alice&next=", "/query"},
		"a form that leaves": {urlencoded, "next=//other.example", "/home"},
		"an upload":          {uploadType, upload, "/form"},
	} {
		r := posted(tc.contentType, tc.body)
		for range 2 {
			assert.Equal(t, tc.want, session.ReturnPath(r, "/home"), name)
		}
	}
}

func TestReturnPathLeavesABodyThatIsNoFormToTheHandler(t *testing.T) {
	r := posted("application/json", `{"next": "/form"}`)
	assert.Equal(t, "/query", session.ReturnPath(r, "/home"))
	body, err := io.ReadAll(r.Body)
	require.NoError(t, err)
	assert.JSONEq(t, `{"next": "/form"}`, string(body))
}

func TestReturnPathTakesNothingFromAnUploadThatIsBeingStreamed(t *testing.T) {
	r := posted(multipartForm(t, 20_000))
	parts, err := r.MultipartReader()
	require.NoError(t, err)
	assert.Equal(t, "/query", session.ReturnPath(r, "/home"))
	form, err := parts.ReadForm(1 << 20)
	require.NoError(t, err)
	assert.EqualValues(t, 20_000, form.File["photo"][0].Size)
}
