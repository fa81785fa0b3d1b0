package device_test

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/device"
	"github.com/session/session/internal/devicekey"
)

const id, otherID = "000102030405060708090a0b0c0d0e0f", "ff0102030405060708090a0b0c0d0e0f"

// oneSession is the smallest [device.Sessions].
type oneSession struct {
	key string
	err error
}

func (s *oneSession) Key(string) (string, error) { return s.key, s.err }
func (s *oneSession) Bind(_, key string) error   { s.key = key; return s.err }
func (s *oneSession) HasToken(string) bool       { return false }

func newBinder(t *testing.T, endpoint string) *device.Binder {
	b, err := device.New([][]byte{[]byte("key")}, http.Cookie{Name: "id", Path: "/"}, endpoint)
	require.NoError(t, err)
	return b
}

func TestTheEndpointAnswersEachStepOfABinding(t *testing.T) {
	b, sessions, key := newBinder(t, "/device"), &oneSession{}, devicekey.New(t)
	post := func(h http.Header) *httptest.ResponseRecorder {
		r, w := httptest.NewRequest(http.MethodPost, "/device", nil), httptest.NewRecorder()
		r.Header = h
		require.True(t, b.Handles(r))
		assert.Equal(t, sessions.err, b.Serve(w, r, sessions))
		return w
	}
	_, jwt := key.Accept(b.Offer(id, time.Now()))
	var binding struct {
		ID string `json:"session_identifier"`
	}
	require.NoError(t, json.Unmarshal(post(http.Header{dbsc.HeaderResponse: {jwt}}).Body.Bytes(), &binding))

	w := post(http.Header{dbsc.HeaderID: {binding.ID}})
	require.Equal(t, http.StatusForbidden, w.Code)
	refresh := func(by devicekey.Key) *httptest.ResponseRecorder {
		return post(http.Header{dbsc.HeaderID: {binding.ID}, dbsc.HeaderResponse: {by.Sign(dbsc.Value(w.Header(), dbsc.HeaderChallenge), false)}})
	}
	assert.Equal(t, http.StatusBadRequest, refresh(devicekey.New(t)).Code)
	proof := refresh(key).Result().Cookies()[0].Value
	assert.True(t, b.Accepts(proof, id, time.Now()))
	assert.False(t, b.Accepts(proof, otherID, time.Now()))
	assert.False(t, b.Accepts(proof, id, time.Now().Add(10*time.Minute)))

	sessions.key = ""
	assert.Contains(t, refresh(key).Body.String(), `"continue":false`)
	sessions.err = errors.New("down")
	assert.Equal(t, http.StatusServiceUnavailable, refresh(key).Code)
}

func TestOnlyACleanPathCanBeTheEndpoint(t *testing.T) {
	for endpoint, want := range map[string]bool{"": true, "/a/b": true, "/a%20b": true, "a": false, "/a/../b": false, "/a b": false} {
		_, clean := newBinder(t, endpoint).Endpoint()
		assert.Equal(t, want, clean, endpoint)
	}
}
