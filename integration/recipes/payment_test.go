package recipes_test

import (
	"html/template"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

var strictConfig = session.Config{Cookie: session.CookieConfig{SameSite: http.SameSiteStrictMode}}

var onward = template.Must(template.New("").Parse(`<!doctype html>
<meta http-equiv="refresh" content="0; url={{.}}"><a href="{{.}}">Continue</a>`))

// withPaymentReturn goes around the whole app, so that neither the session
// middleware nor CrossOriginProtection sees the return.
func withPaymentReturn(app http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", app)
	mux.HandleFunc("/payment/return", func(w http.ResponseWriter, r *http.Request) {
		next := "/receipt?" + url.Values{"order": {r.FormValue("order")}}.Encode()
		w.Header().Set("Cache-Control", "no-store")
		if err := onward.Execute(w, next); err != nil {
			log.Print(err)
		}
	})
	return mux
}

const oddOrder = `7"; url=//x/&y`

func newShop(t *testing.T, cfg session.Config) *site {
	site := newSiteInProcess(t, cfg)
	site.mux.HandleFunc("GET /receipt", func(w http.ResponseWriter, r *http.Request) {
		says("Receipt "+r.FormValue("order")+" for ["+site.sessions.From(r.Context()).UserID()+"]").ServeHTTP(w, r)
	})
	site.mux.Handle("GET /redirect", http.RedirectHandler("/receipt", http.StatusSeeOther))
	site.mux.HandleFunc("GET /thanks", func(w http.ResponseWriter, r *http.Request) {
		messages.Add(site.sessions.From(r.Context()), message{"success", "Paid."})
		says("Thank you.").ServeHTTP(w, r)
	})
	site.handler = withPaymentReturn(site.handler)
	site.listen()
	return site
}

func (c chromium) aUserComesBackFromAPaymentPageLoggedIn(t *testing.T) {
	t.Parallel()
	form := template.Must(template.New("").Parse(`<!doctype html><form method="{{.FormValue "method"}}" action="{{.FormValue "to"}}">
		<input name="order" value="{{.FormValue "order"}}"><button>Pay</button></form>`))
	// To a browser, 127.0.0.1 is another site than the shops' localhost.
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { assert.NoError(t, form.Execute(w, r)) }))
	t.Cleanup(provider.Close)
	strict, lax := newShop(t, strictConfig), newShop(t, session.Config{Cookie: session.CookieConfig{Name: "lax"}})
	b := c.newTab(t)
	pay := func(method, to string) {
		b.open(provider.URL + "?" + url.Values{"method": {method}, "to": {to}, "order": {oddOrder}}.Encode())
		b.eval(`document.querySelector("button").click(); ""`)
	}

	for _, shop := range []*site{strict, lax} {
		b.open(shop.url + shop.route(shop.logInAs("alice")))
		for _, method := range []string{"get", "post"} {
			pay(method, shop.url+"/payment/return")
			b.waitForText("Receipt " + oddOrder + " for [alice]")
		}
		require.Empty(t, shop.log.String())
	}

	// Without the recipe, a redirect brings no cookie and a write loses the login.
	pay("get", strict.url+"/redirect")
	b.waitForText("for []")
	pay("get", strict.url+"/thanks")
	b.waitForText("Thank you.")
	b.open(strict.url + "/user")
	b.waitForText(guest)
	assert.Contains(t, strict.log.String(), "a navigation from another site started a session")
}
