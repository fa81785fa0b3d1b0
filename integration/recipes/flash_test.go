package recipes_test

import (
	"html/template"
	"log"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
)

type message struct {
	Category string // such as "success" or "error"
	Text     string
}

const messages session.Flash[message] = "messages"

var layout = template.Must(template.New("").Funcs(template.FuncMap{"messages": messages.Take}).Parse(`
{{range messages .Session}}<p class="{{.Category}}">{{.Text}}</p>{{end}}`))

func profileRoutes(mux *http.ServeMux, sessions *session.Manager) {
	mux.HandleFunc("POST /profile", func(w http.ResponseWriter, r *http.Request) {
		// Save the profile, and then:
		messages.Add(sessions.From(r.Context()), message{"success", "Your profile was saved."})
		http.Redirect(w, r, "/profile", http.StatusSeeOther)
	})
	mux.HandleFunc("GET /profile", func(w http.ResponseWriter, r *http.Request) {
		data := struct{ Session *session.Session }{sessions.From(r.Context())}
		if err := layout.Execute(w, data); err != nil {
			log.Print(err)
		}
	})
}

const saved = `<p class="success">Your profile was saved.</p>`

func profileVisitor(t *testing.T) *person {
	site := newSite(t, session.Config{})
	profileRoutes(site.mux, site.sessions)
	return site.loggedIn("alice")
}

func (v *person) profile() string { return strings.TrimSpace(v.Get("/profile").Text) }

func TestATemplateShowsEachMessageOnce(t *testing.T) {
	t.Parallel()
	v := profileVisitor(t)
	assert.Equal(t, http.StatusSeeOther, v.Post("/profile").StatusCode)
	assert.NoError(t, v.run(func(_ *http.Request, s *session.Session) error {
		messages.Add(s, message{"error", "<b> is no name."})
		return nil
	}))
	assert.Equal(t, saved+`<p class="error">&lt;b&gt; is no name.</p>`, v.profile())
	assert.Empty(t, v.profile())
}

func TestAMessageSurvivesTheLogoutOfItsOwnRequestOnly(t *testing.T) {
	t.Parallel()
	v := profileVisitor(t)
	v.Post("/profile")
	assert.NoError(t, v.run(func(r *http.Request, s *session.Session) error {
		messages.Add(s, message{"success", "Goodbye."})
		return v.sessions.Logout(r.Context())
	}))
	assert.Equal(t, `<p class="success">Goodbye.</p>`, v.profile())
}

func TestAFailingStoreLosesNoMessageUnseen(t *testing.T) {
	t.Parallel()
	v := profileVisitor(t)
	v.Post("/profile")
	v.store.Fail(faulty.Update)
	assert.Equal(t, http.StatusServiceUnavailable, v.Post("/profile").StatusCode)
	assert.Equal(t, saved, v.profile())
	v.store.Mend()
	assert.Equal(t, saved, v.profile(), "its removal could not be stored")
	assert.Empty(t, v.profile())
}
