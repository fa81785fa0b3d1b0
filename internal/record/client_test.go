package record_test

import (
	"strings"
	"testing"
	"time"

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
		firefox   = "Mozilla/5.0 (X11; Linux x86_64; rv:99.0) Gecko/20100101 Firefox/99.0"
		safari    = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_4 like Mac OS X) Version/17.4 Mobile/15E148 Safari/604.1"
		macChrome = "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/537.36 Chrome/156.0.0.0 Safari/537.36"
		macSafari = "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 Version/17.4 Safari/605.1.15"
		player    = "AppleCoreMedia/1.0.0.21E219 (iPad; U; CPU OS 17_4 like Mac OS X; ja_jp)"
	)
	android := func(model, build string) string {
		return "Mozilla/5.0 (Linux; Android 14; " + model + " Build/" + build + "; wv) Chrome/133.0.0.0 Mobile"
	}
	update := strings.NewReplacer("99.0", "100.0.1", "17_4", "18_0_1", "17.4", "18.0", "15E148", "22A3370").Replace
	cut := func(start string) string { return (start + strings.Repeat(" Plugin", 40))[:record.MaxClientLen] }
	for _, tc := range []struct {
		a, b string
		same bool
	}{
		{firefox, update(firefox), true},
		{safari, update(safari), true},
		{firefox, safari, false},
		{android("Pixel 8", "UQ1A.240205.004"), android("Pixel 8", "AP2A.240805.005"), true},
		{android("Nexus", "NRD90M"), android("Nexus", "OPM1.171019.011"), true},
		{android("Pixel 8", "UQ1A.240205.004"), android("Galaxy", "UQ1A.240205.004"), false},
		{safari, player, true},
		{macSafari, player, true}, // an iPad's Safari says that it is a Mac's
		{macChrome, player, false},
		{firefox, player, false},
		{"Mozilla/5.0 (Macintosh; Intel Mac OS X 10.15; rv:140.0) Firefox/140.0", player, false},
		{"curl/8.0", player, false},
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

func TestWhichUsesAreNotedAsElsewhere(t *testing.T) {
	const home, homeV6, office, far = "192.0.2.1", "2001:db8:1::1", "198.51.100.1", "203.0.113.1"
	owner := func(ip string) format.Client { return format.Client{UserAgent: "Firefox/150", IP: ip} }
	thief := func(ip string) format.Client { return format.Client{UserAgent: "curl/8", IP: ip} }
	now := time.Now()
	for name, tc := range map[string]struct {
		last, use format.Client
		due       bool
	}{
		"the login's client":                          {use: owner(home)},
		"the owner on an earlier login's network":     {use: owner(homeV6)},
		"the owner on a new network":                  {use: owner(office), due: true},
		"another browser on the login's network":      {use: thief(home), due: true},
		"another browser on an earlier login's":       {use: thief(homeV6), due: true},
		"the owner's new network after another":       {last: owner(office), use: owner(far), due: true},
		"the owner's new network after a thief":       {last: thief(far), use: owner(office)},
		"a thief after the owner's new network":       {last: owner(office), use: thief(far), due: true},
		"a thief who has moved":                       {last: thief(far), use: thief(office), due: true},
		"the client that is on record already":        {last: thief(far), use: thief(far)},
		"the owner's browser with no address, at all": {use: owner("@"), due: true},
	} {
		r := &record.Record{Stored: record.Stored{UserID: "alice"}}
		r.SetClient(owner(home), "2001:db8:1::/48")
		if tc.last != (format.Client{}) {
			r.MarkElsewhere(tc.last, now.Add(-time.Minute))
		}
		assert.Equal(t, tc.due, r.ElsewhereDue(tc.use, now), name)
	}
}
