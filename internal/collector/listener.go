package collector

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"flowprobe/internal/host/endpoint"
	"flowprobe/internal/signing/identity"
)

// Listener is an address to receive on.
type Listener struct {
	scheme, address string
	tls             *identity.TLS // nil without
}

// ParseListener reads udp://ADDR, tcp://ADDR or tls://ADDR?cert=FILE&key=FILE[&ca=FILE].
// A fault in the URL itself is an endpoint.ErrURL.
func ParseListener(text string) (*Listener, error) {
	base, query, _ := strings.Cut(text, "?")
	scheme, host, _ := strings.Cut(strings.TrimSuffix(base, "/"), "://")
	options, queryErr := endpoint.Options(query)
	ca, cert, key := options.Get("ca"), options.Get("cert"), options.Get("key")
	for _, name := range []string{"ca", "cert", "key"} {
		options.Del(name)
	}
	address, err := endpoint.Address(scheme, host)
	switch {
	case scheme != "udp" && scheme != "tcp" && scheme != "tls":
		err = errors.New("it must start with udp://, tcp:// or tls://")
	case queryErr != nil || len(options) > 0 || scheme != "tls" && query != "":
		err = errors.New("only tls:// takes options: cert, key and ca")
	case scheme == "tls" && (cert == "" || key == ""):
		err = cmp.Or(err, errors.New("it needs ?cert=FILE&key=FILE, and &ca=FILE to check exporters"))
	}
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w: %w", base, endpoint.ErrURL, err)
	}
	l := &Listener{scheme: scheme, address: address}
	if scheme == "tls" {
		l.tls = &identity.TLS{CA: ca, Cert: cert, Key: key}
	}
	if err := l.tls.Load(); err != nil {
		return nil, fmt.Errorf("listen on %v: %w", l, err)
	}
	return l, nil
}

func (l *Listener) String() string { return l.scheme + "://" + l.address }

// Authenticates reports whether exporters have to prove who they are. Only then
// are their files signed (RFC 5655, 7.3.1).
func (l *Listener) Authenticates() bool {
	return l.tls != nil && l.tls.CA != ""
}

// network keeps a wildcard of one family from taking in the other.
func (l *Listener) network() string {
	network := strings.Replace(l.scheme, "tls", "tcp", 1)
	if address, err := netip.ParseAddrPort(l.address); err == nil && address.Addr().Is4() {
		return network + "4"
	} else if err == nil {
		return network + "6"
	}
	return network
}

// ParseNetwork reads a network, or an address as the network of it alone.
func ParseNetwork(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
		prefix, err = addr.Prefix(addr.BitLen())
	}
	if err != nil {
		return prefix, fmt.Errorf("%q is no address or network", text)
	}
	return prefix, nil
}
