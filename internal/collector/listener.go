package collector

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"flowprobe/internal/host/endpoint"
	"flowprobe/internal/host/sctp"
	"flowprobe/internal/signing/identity"
)

// Listener is an address to receive on.
type Listener struct {
	scheme, address string
	tls             *identity.TLS // nil without
	names           []string      // of the exporters that may connect; nil for all
}

// transports are the schemes of listeners, and start the names of their files.
var transports = []string{"udp", "tcp", "sctp", "tls", "dtls"}

// ParseListener reads SCHEME://ADDR, for TLS and DTLS with ?cert=FILE&key=FILE[&ca=FILE[&allow-name=NAME,...]].
// A fault in the URL itself is an endpoint.ErrURL.
func ParseListener(text string) (*Listener, error) {
	base, query, _ := strings.Cut(text, "?")
	scheme, host, _ := strings.Cut(strings.TrimSuffix(base, "/"), "://")
	options, queryErr := endpoint.Options(query)
	ca, cert, key := options.Get("ca"), options.Get("cert"), options.Get("key")
	names := strings.Split(strings.Join(options["allow-name"], ","), ",")
	if !options.Has("allow-name") {
		names = nil
	}
	isSecure := scheme == "tls" || scheme == "dtls"
	for _, name := range []string{"ca", "cert", "key", "allow-name"} {
		options.Del(name)
	}
	address, err := endpoint.Address(scheme, host)
	switch {
	case !slices.Contains(transports, scheme):
		err = errors.New("it must start with udp://, tcp://, sctp://, tls:// or dtls://")
	case queryErr != nil || len(options) > 0 || !isSecure && query != "":
		err = errors.New("only tls:// and dtls:// take options: cert, key, ca and allow-name")
	case names != nil && ca == "" || slices.Contains(names, ""):
		err = errors.New("allow-name needs names, and a ca=FILE that vouches for them")
	case isSecure && (cert == "" || key == ""):
		err = cmp.Or(err, errors.New("it needs ?cert=FILE&key=FILE, and &ca=FILE to check exporters"))
	}
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w: %w", base, endpoint.ErrURL, err)
	}
	l := &Listener{scheme: scheme, address: address, names: names}
	if isSecure {
		l.tls = &identity.TLS{CA: ca, Cert: cert, Key: key}
	}
	if scheme == "sctp" {
		err = sctp.Check()
	}
	if err := cmp.Or(err, l.tls.Load()); err != nil {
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

// checkName holds a verified certificate to the names that may connect (RFC 7011, 11.3).
func (l *Listener) checkName(cert *x509.Certificate) error {
	has := func(name string) bool {
		return strings.EqualFold(name, cert.Subject.CommonName) || cert.VerifyHostname(name) == nil
	}
	if l.names == nil || slices.ContainsFunc(l.names, has) {
		return nil
	}
	return fmt.Errorf("allow-name has none of the certificate's names: %s", strings.Join(append([]string{"CN=" + cert.Subject.CommonName}, cert.DNSNames...), ", "))
}

// network keeps a wildcard of one family from taking in the other.
func (l *Listener) network() string {
	network := strings.NewReplacer("dtls", "udp", "tls", "tcp").Replace(l.scheme)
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
