package session

import (
	"iter"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// ForwardedFor returns a function for [Config.ClientIP] that finds the client's address
// in the X-Forwarded-For header. Each proxy must add the address of its own peer at the
// end of that header. What the client wrote there itself is never believed.
//
// With no argument it trusts one proxy: a peer on loopback, on a private network or on a
// Unix socket. The client is that proxy's last entry.
//
// Behind several proxies, or one with a public address, list the networks of them all.
// It then starts at the peer and reads the header from the right, up to the first
// address that is not listed. A peer on a Unix socket counts as listed.
//
// The result has no port. At an entry that is no address it stops, with the last that
// was one, or with "" if there was none.
func ForwardedFor(proxies ...netip.Prefix) func(*http.Request) string {
	proxies = slices.Clone(proxies)
	for i, p := range proxies {
		if p.Addr().Is4In6() { // addresses are compared unmapped
			proxies[i] = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
		}
	}
	listed := func(addr netip.Addr) bool {
		return slices.ContainsFunc(proxies, func(p netip.Prefix) bool { return p.Contains(addr) })
	}
	return func(r *http.Request) string {
		client := parseHop(r.RemoteAddr)
		trusted := listed(client) || fromUnixSocket(r) || len(proxies) == 0 && (client.IsLoopback() || client.IsPrivate())
		for hop := range hopsFromTheRight(r.Header) {
			if !trusted || !hop.IsValid() {
				break
			}
			client, trusted = hop, listed(hop)
		}
		if !client.IsValid() {
			return ""
		}
		return client.String()
	}
}

// hopsFromTheRight yields the entries of all X-Forwarded-For lines, the last one first.
// It does not split the lines, since the client decides how long they are.
func hopsFromTheRight(h http.Header) iter.Seq[netip.Addr] {
	return func(yield func(netip.Addr) bool) {
		for _, line := range slices.Backward(h["X-Forwarded-For"]) {
			for end := len(line); end >= 0; {
				comma := strings.LastIndexByte(line[:end], ',')
				if !yield(parseHop(line[comma+1 : end])) {
					return
				}
				end = comma
			}
		}
	}
}

// parseHop returns the address in text without its port and zone, or the zero Addr.
func parseHop(text string) netip.Addr {
	text = strings.TrimSpace(text)
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().Unmap().WithZone("")
	}
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		text = text[1 : len(text)-1]
	}
	addr, _ := netip.ParseAddr(text)
	return addr.Unmap().WithZone("")
}

// fromUnixSocket reports whether the peer is a process on this machine that has no
// address. It is not if a listener or a middleware has put one into RemoteAddr.
func fromUnixSocket(r *http.Request) bool {
	_, unix := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
	return r.RemoteAddr == "@" || r.RemoteAddr == "" || unix && !parseHop(r.RemoteAddr).IsValid()
}
