package record_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/session/session/internal/format"
	"github.com/session/session/internal/record"
)

func TestWhichAddressesAreOneNetwork(t *testing.T) {
	for _, tc := range []struct {
		a, b string
		same bool
	}{
		{"192.0.2.1", "192.0.2.254", true},
		{"192.0.2.1", "192.0.3.1", false},
		{"2001:db8:1:1::1", "2001:db8:1:ffff::2", true},
		{"2001:db8:1::1", "2001:db8:2::1", false},
		{"::ffff:192.0.2.1", "192.0.2.9", true},
		{"::ffff:192.0.2.1", "::ffff:198.51.100.1", false},
		{"fe80::1%eth0", "fe80::2%eth1", true},
		{"192.0.2.1", "2001:db8::1", false},
		{"@", "@", true},
		{"", "", true},
		{"@", "pipe", false},
		{"", "192.0.2.1", false},
	} {
		a, b := format.Client{IP: tc.a}, format.Client{IP: tc.b}
		assert.Equal(t, tc.same, record.SameClient(a, b), tc)
		assert.Equal(t, tc.same, record.SameClient(b, a), tc)
	}
}

func TestWhichUserAgentsAreOneBrowser(t *testing.T) {
	const (
		firefox = "Mozilla/5.0 (X11; Linux x86_64; rv:99.0) Gecko/20100101 Firefox/99.0"
		safari  = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_4 like Mac OS X) Version/17.4 Mobile/15E148 Safari/604.1"
	)
	update := strings.NewReplacer("99.0", "100.0.1", "17_4", "18_0_1", "17.4", "18.0", "15E148", "22A3370").Replace
	cut := func(start string) string { return (start + strings.Repeat(" Plugin", 40))[:record.MaxClientLen] }
	for _, tc := range []struct {
		a, b string
		same bool
	}{
		{firefox, update(firefox), true},
		{safari, update(safari), true},
		{firefox, safari, false},
		{firefox, strings.Replace(firefox, "X11; Linux", "Windows NT", 1), false},
		{firefox, firefox + " Edg/1.0", false},
		{"", "", true},
		{"", firefox, false},
		{cut(firefox), cut(update(firefox)), true},
		{cut(firefox), cut(safari), false},
		{cut(firefox), strings.Repeat("1", record.MaxClientLen), false},
	} {
		a, b := format.Client{UserAgent: tc.a}, format.Client{UserAgent: tc.b}
		assert.Equal(t, tc.same, record.SameClient(a, b), tc)
		assert.Equal(t, tc.same, record.SameClient(b, a), tc)
	}
}
