package response

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
)

var errRefused = errors.New("refused")

type refusing struct {
	noHook
	answer func()
}

func (refusing) BeforeHeader(int) error { return errRefused }
func (h refusing) Answer(error)         { h.answer() }

func TestOnlyTheHooksAnswerGoesOutAfterItsError(t *testing.T) {
	rec := httptest.NewRecorder()
	var w http.ResponseWriter
	w = new(Writer).Wrap(rec, refusing{answer: func() {
		// This would send 200 OK ahead of the answer.
		assert.ErrorIs(t, http.NewResponseController(w).Flush(), errRefused)
		rec.WriteHeader(http.StatusServiceUnavailable)
	}})

	_, err := io.WriteString(w, "success")
	assert.ErrorIs(t, err, errRefused)
	w.Header().Set("Location", "/")
	assert.False(t, rec.Flushed)
	assert.ErrorIs(t, http.NewResponseController(w).Flush(), errRefused)

	assert.True(t, rec.Flushed, "a stream that ignores errors does not hold the answer back")
	assert.Equal(t, http.StatusServiceUnavailable, rec.Code)
	assert.Empty(t, rec.Body.String())
	assert.Empty(t, rec.Header())
}
