package quietlog_test

import (
	"log/slog"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session/internal/quietlog"
)

func TestEachMessageIsWrittenOnceAMinuteWithItsCount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := quietlog.New(slog.New(slog.NewTextHandler(&out, nil)))
		for range 61 {
			log.Error(t.Context(), "often")
			time.Sleep(time.Second)
		}
		log.Error(t.Context(), "once", "key", 1)
		assert.Equal(t, []string{"msg=often skipped=0", "msg=often skipped=59", "msg=once key=1 skipped=0"},
			regexp.MustCompile(`msg=.*`).FindAllString(out.String(), -1))
	})
}

type panickingWriter struct{}

func (panickingWriter) Write([]byte) (int, error) { panic("in the handler") }

func TestAPanicInTheHandlerLosesOnlyTheMessage(t *testing.T) {
	log := quietlog.New(slog.New(slog.NewTextHandler(panickingWriter{}, nil)))
	assert.NotPanics(t, func() { log.Error(t.Context(), "lost") })
}
