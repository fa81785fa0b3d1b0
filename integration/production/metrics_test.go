// Package production_test runs the code of docs/production.md.
package production_test

import (
	"context"
	"database/sql"
	"log/slog"
	"net/http"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
	"github.com/session/session/sqlstore"
)

type countingStore interface {
	session.Store
	Count(context.Context) (session.Counts, error)
}

// withMetrics returns cfg with its Store and OnEvent set.
func withMetrics(cfg session.Config, store countingStore, registry prometheus.Registerer) session.Config {
	events := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "session_events_total", Help: "What has happened to sessions.",
	}, []string{"kind"})
	seconds := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "session_store_seconds", Help: "How long the store's calls take.",
		Buckets: prometheus.ExponentialBuckets(0.00025, 3, 10),
	}, []string{"call"})
	registry.MustRegister(events, seconds, prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		collectCounts(store, out)
	}))

	cfg.Store = timedStore{store, seconds}
	cfg.OnEvent = func(_ context.Context, e session.Event) { events.WithLabelValues(string(e.Kind)).Inc() }
	return cfg
}

var liveSessions = prometheus.NewDesc("session_live", "Sessions that have not expired.", []string{"state"}, nil)

func collectCounts(store countingStore, out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	counts, err := store.Count(ctx)
	if err != nil { // leave a gap: a zero would look like a mass logout
		slog.Error("counting sessions", "err", err)
		return
	}
	out <- prometheus.MustNewConstMetric(liveSessions, prometheus.GaugeValue, float64(counts.LoggedIn), "logged_in")
	out <- prometheus.MustNewConstMetric(liveSessions, prometheus.GaugeValue, float64(counts.Guests), "guest")
}

// timedStore times the calls that pages make.
type timedStore struct {
	session.Store
	seconds *prometheus.HistogramVec
}

func (s timedStore) Get(ctx context.Context, id string) (session.Record, error) {
	defer prometheus.NewTimer(s.seconds.WithLabelValues("get")).ObserveDuration()
	return s.Store.Get(ctx, id)
}

func (s timedStore) Create(ctx context.Context, r session.Record) error {
	defer prometheus.NewTimer(s.seconds.WithLabelValues("create")).ObserveDuration()
	return s.Store.Create(ctx, r)
}

func (s timedStore) Update(ctx context.Context, r session.Record, prev int64) error {
	defer prometheus.NewTimer(s.seconds.WithLabelValues("update")).ObserveDuration()
	return s.Store.Update(ctx, r, prev)
}

// scrape returns the value of each series.
func scrape(t *testing.T, registry *prometheus.Registry) map[string]float64 {
	reply := visitor.InProcess(t, promhttp.HandlerFor(registry, promhttp.HandlerOpts{})).Get("/metrics")
	require.Equal(t, http.StatusOK, reply.StatusCode, reply.Text)
	series := map[string]float64{}
	for _, line := range regexp.MustCompile(`(?m)^(session_\S+) (\S+)$`).FindAllStringSubmatch(reply.Text, -1) {
		value, err := strconv.ParseFloat(line[2], 64)
		require.NoError(t, err)
		series[line[1]] = value
	}
	return series
}

func TestTheMetricsFollowTheSessionsAndOutlastTheStore(t *testing.T) {
	t.Parallel()
	db, err := sql.Open("sqlite", filepath.Join(t.TempDir(), "app.db")+"?_pragma=busy_timeout(5000)")
	require.NoError(t, err)
	defer func() { _ = db.Close() }()
	store, err := sqlstore.New(t.Context(), db, sqlstore.Config{Dialect: sqlstore.SQLite, Batch: true})
	require.NoError(t, err)
	registry := prometheus.NewRegistry()
	app := newApp(t, withMetrics(session.Config{SigningKeys: newKeys()}, store, registry))

	guest, stays, leaves := visitor.InProcess(t, app), visitor.InProcess(t, app), visitor.InProcess(t, app)
	guest.Post("/cart")
	stays.Post("/login")
	stays.Post("/cart")
	leaves.Post("/login")
	leaves.Post("/logout")
	series := scrape(t, registry)
	assert.Subset(t, series, map[string]float64{
		`session_live{state="logged_in"}`:            1,
		`session_live{state="guest"}`:                1,
		`session_events_total{kind="created"}`:       1,
		`session_events_total{kind="login"}`:         2,
		`session_events_total{kind="logout"}`:        1,
		`session_store_seconds_count{call="create"}`: 3,
		`session_store_seconds_count{call="update"}`: 1,
	})
	assert.Positive(t, series[`session_store_seconds_sum{call="get"}`])

	require.NoError(t, db.Close())
	require.Equal(t, http.StatusServiceUnavailable, stays.Get("/address").StatusCode)
	down := scrape(t, registry)
	assert.NotContains(t, down, `session_live{state="logged_in"}`)
	assert.Greater(t, down[`session_store_seconds_count{call="get"}`], series[`session_store_seconds_count{call="get"}`])
}
