package session

import (
	"cmp"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/session/session/internal/response"
)

const (
	nextParameter = "next"

	// maxReturnPath bounds a path once it is escaped for a query. By default nginx
	// answers 502 in place of a response whose header has over 4 KiB.
	maxReturnPath = 2048
)

// RedirectToLogin returns a handler that sends the visitor to the login page. Give it to
// [Manager.RequireLogin] or [Manager.RequireRecentLogin], and call [ReturnPath] after the
// login. It stores nothing and sets no cookie.
//
//   - A page gets 303 to loginURL. After a GET or HEAD, the query parameter "next" has the
//     path and query that the browser asked for, also inside [http.StripPrefix].
//   - htmx gets 401 with HX-Redirect, so that it loads the login as a whole page. There
//     "next" is the page that the user was on, or the target of a boosted link.
//   - A script that does not ask for HTML gets a plain 401.
//
// loginURL is a path such as "/login", or a full URL, and may have a query and a fragment.
// RedirectToLogin panics if it is empty or no URL.
func RedirectToLogin(loginURL string) http.Handler {
	login, err := url.Parse(loginURL)
	if err != nil || loginURL == "" {
		panic(fmt.Sprintf(`session: RedirectToLogin needs the login page's URL, such as "/login", and got %q`, loginURL))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// For the Back button htmx fetches a whole page, and heeds no HX-Redirect.
		goingBack := r.Header.Get("HX-History-Restore-Request") == "true"
		switch {
		case r.Header.Get("HX-Request") == "true" && !goingBack:
			next := pathAndQuery(r.Header.Get("HX-Current-URL"))
			if r.Header.Get("HX-Boosted") == "true" {
				next = cmp.Or(askedFor(r), next)
			}
			w.Header().Set("HX-Redirect", withNext(*login, next))
			response.Reply(w, http.StatusUnauthorized)
		case goingBack, wantsPage(r.Header):
			http.Redirect(w, r, withNext(*login, askedFor(r)), http.StatusSeeOther)
		default:
			response.Reply(w, http.StatusUnauthorized)
		}
	})
}

// askedFor returns the path and query of a request that a redirect can repeat, or "".
func askedFor(r *http.Request) string {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return ""
	}
	// StripPrefix and routers change URL, and leave RequestURI as it was sent.
	return pathAndQuery(cmp.Or(r.RequestURI, r.URL.RequestURI()))
}

// pathAndQuery returns those parts of a path or a full URL, or "" if it is neither.
func pathAndQuery(rawURL string) string {
	rawURL, _, _ = strings.Cut(rawURL, "#")
	u, err := url.ParseRequestURI(rawURL)
	if err != nil {
		return ""
	}
	return u.RequestURI()
}

// withNext returns login with next in its query, if ReturnPath would accept that.
func withNext(login url.URL, next string) string {
	if isReturnPath(next) {
		others := slices.DeleteFunc(strings.Split(login.RawQuery, "&"), func(pair string) bool {
			return pair == "" || strings.HasPrefix(pair, nextParameter+"=")
		})
		login.RawQuery = strings.Join(append(others, nextParameter+"="+url.QueryEscape(next)), "&")
	}
	return login.String()
}

// wantsPage reports whether a client can use a login page. A script would take one for
// the data that it asked for.
func wantsPage(h http.Header) bool {
	accept, mode := strings.Join(h.Values("Accept"), ","), h.Get("Sec-Fetch-Mode")
	for item := range strings.SplitSeq(accept, ",") {
		if mediaType, params, _ := mime.ParseMediaType(item); mediaType == "text/html" {
			quality, err := strconv.ParseFloat(params["q"], 64)
			return err != nil || quality > 0
		}
	}
	if mode != "" {
		return mode == "navigate"
	}
	// Such as curl, or a test: it takes anything, and does not say that it is a script.
	return (accept == "" || accept == "*/*") && h.Get("X-Requested-With") != "XMLHttpRequest"
}

// ReturnPath returns where to send the user after a login: the value of "next" in the
// request's form or else its query, as [RedirectToLogin] has put it there. Anybody can
// write that value into a link. So unless it is a path on this site, of at most 2 KiB when
// escaped, the result is fallback.
//
// Like [http.Request.PostFormValue], it parses a form that has not been parsed yet.
func ReturnPath(r *http.Request, fallback string) string {
	next := cmp.Or(r.PostFormValue(nextParameter), r.URL.Query().Get(nextParameter))
	if !isReturnPath(next) {
		return fallback
	}
	return next
}

// isReturnPath reports whether every browser takes next for a path on this site.
func isReturnPath(next string) bool {
	beforeQuery, _, _ := strings.Cut(next, "?")
	switch {
	case len(url.QueryEscape(next)) > maxReturnPath:
		return false
	case !strings.HasPrefix(next, "/"), strings.HasPrefix(next, "//"):
		return false
	case strings.ContainsFunc(next, unicode.IsControl):
		// Browsers drop tabs and line breaks, which can bring two slashes together.
		return false
	case strings.Contains(beforeQuery, `\`):
		// Browsers read it as a slash. http.Redirect can move it to the front, even from
		// a fragment: it cleans /#/../\host to /\host.
		return false
	}
	// /.//host is on this site, but becomes //host in any code that resolves it on the way.
	u, err := url.Parse(next)
	return err == nil && !strings.Contains(u.Path, "/.//") && !strings.Contains(u.Path, "/..//")
}
