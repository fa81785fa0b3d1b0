// Package values_test stores values whose types come from other modules.
package values_test

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/gofeaturespb"
	"google.golang.org/protobuf/types/known/apipb"
	"google.golang.org/protobuf/types/known/timestamppb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

// warnings returns what is logged when a session is given the value.
func warnings(t *testing.T, value any) string {
	var log strings.Builder
	sessions, err := session.New(session.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	require.NoError(t, err)
	require.NoError(t, session.Key[any]("value").Set(sessions.From(sessiontest.Context(t, sessions)), value))
	return log.String()
}

// received returns m as it comes from a peer whose schema has one field more, and after
// it has been sent on.
func received[M proto.Message](t *testing.T, m M) M {
	wire, err := proto.Marshal(m)
	require.NoError(t, err)
	const field99 = "\x98\x06\x01"
	require.NoError(t, proto.Unmarshal(append(wire, field99...), m))
	require.NotZero(t, proto.Size(m))
	return m
}

func TestAProtobufMessagesOwnBookkeepingIsNoLostValue(t *testing.T) {
	name := received(t, wrapperspb.String("alice"))
	for _, value := range []any{
		name,
		received(t, &apipb.Api{Name: "shop", Methods: []*apipb.Method{{Name: "Buy"}}}),
		received(t, &descriptorpb.FileOptions{GoPackage: new("shop")}),
		map[string][]*timestamppb.Timestamp{"logins": {received(t, timestamppb.New(time.Now()))}},
		struct{ *wrapperspb.StringValue }{name},
	} {
		assert.Empty(t, warnings(t, value), "%T", value)
	}
}

func TestWhatJSONDoesLoseInOrBesideAProtobufMessageIsStillLogged(t *testing.T) {
	type address struct {
		*wrapperspb.StringValue
		state string
	}
	assert.Contains(t, warnings(t, address{received(t, wrapperspb.String("Portland")), "Oregon"}), "field=state")

	extended := new(descriptorpb.FeatureSet)
	proto.SetExtension(extended, gofeaturespb.E_Go, &gofeaturespb.GoFeatures{LegacyUnmarshalJsonEnum: new(true)})
	assert.Contains(t, warnings(t, received(t, extended)), "field=extensionFields")
}
