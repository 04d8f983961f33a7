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

// transport is a protocol that a collector can listen with.
type transport struct {
	scheme   string // of the URL; it also starts the names of the sessions' files
	network  string // of the socket: "udp", "tcp" or "sctp"
	isSecure bool   // it uses certificates
}

var transports = []transport{
	{scheme: "udp", network: "udp"},
	{scheme: "tcp", network: "tcp"},
	{scheme: "sctp", network: "sctp"},
	{scheme: "tls", network: "tcp", isSecure: true},
	{scheme: "dtls", network: "udp", isSecure: true},
}

func transportOf(scheme string) (_ transport, isKnown bool) {
	for _, t := range transports {
		if t.scheme == scheme {
			return t, true
		}
	}
	return transport{}, false
}

// Listener is a transport and an address to receive on.
type Listener struct {
	transport    transport
	address      string        // as HOST:PORT; Open replaces it by the address that was bound
	tls          *identity.TLS // nil unless the transport is secure
	allowedNames []string      // in the certificates of the exporters that may connect; nil allows all
}

// ParseListener parses SCHEME://ADDR, for TLS and DTLS with ?cert=FILE&key=FILE[&ca=FILE[&allow-name=NAME,...]],
// and reads the certificates. A fault in the URL itself is an endpoint.ErrURL.
func ParseListener(text string) (*Listener, error) {
	base, query, _ := strings.Cut(text, "?")
	scheme, host, _ := strings.Cut(strings.TrimSuffix(base, "/"), "://")
	transport, isKnown := transportOf(scheme)
	options, queryErr := endpoint.Options(query)
	files := &identity.TLS{CA: options.Get("ca"), Cert: options.Get("cert"), Key: options.Get("key")}
	var names []string
	if options.Has("allow-name") { // it may be repeated, and each may be a list
		names = strings.Split(strings.Join(options["allow-name"], ","), ",")
	}
	for _, known := range []string{"ca", "cert", "key", "allow-name"} {
		options.Del(known)
	}
	address, err := endpoint.Address(scheme, host)
	switch {
	case !isKnown:
		err = errors.New("it must start with udp://, tcp://, sctp://, tls:// or dtls://")
	case queryErr != nil || len(options) > 0 || !transport.isSecure && query != "":
		err = errors.New("only tls:// and dtls:// take options: cert, key, ca and allow-name")
	case names != nil && files.CA == "" || slices.Contains(names, ""):
		err = errors.New("allow-name needs names, and a ca=FILE to verify the certificates that carry them")
	case transport.isSecure && (files.Cert == "" || files.Key == ""):
		err = cmp.Or(err, errors.New("it needs ?cert=FILE&key=FILE, and &ca=FILE to check exporters"))
	}
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w: %w", base, endpoint.ErrURL, err)
	}
	l := &Listener{transport: transport, address: address, allowedNames: names}
	if transport.isSecure {
		l.tls = files
	}
	if transport.network == "sctp" {
		err = sctp.Check()
	}
	if err := cmp.Or(err, l.tls.Load()); err != nil {
		return nil, fmt.Errorf("listen on %v: %w", l, err)
	}
	return l, nil
}

// String returns the URL without its options. After Open it has the port that was bound.
func (l *Listener) String() string { return l.transport.scheme + "://" + l.address }

// Authenticates reports whether exporters have to prove who they are. Only then
// are their files signed (RFC 5655, 7.3.1).
func (l *Listener) Authenticates() bool {
	return l.tls != nil && l.tls.CA != ""
}

// checkName fails unless a verified certificate has one of the names that may connect (RFC 7011, 11.3).
func (l *Listener) checkName(cert *x509.Certificate) error {
	isInCertificate := func(name string) bool {
		return strings.EqualFold(name, cert.Subject.CommonName) || cert.VerifyHostname(name) == nil
	}
	if l.allowedNames == nil || slices.ContainsFunc(l.allowedNames, isInCertificate) {
		return nil
	}
	names := append([]string{"CN=" + cert.Subject.CommonName}, cert.DNSNames...)
	return fmt.Errorf("allow-name has none of the certificate's names: %s", strings.Join(names, ", "))
}

// network returns the name of the network for package net. If the address is an IP address, the name includes its
// family, so that a wildcard address of one family does not also receive for the other.
func (l *Listener) network() string {
	address, err := netip.ParseAddrPort(l.address)
	switch {
	case err != nil:
		return l.transport.network
	case address.Addr().Is4():
		return l.transport.network + "4"
	}
	return l.transport.network + "6"
}

// ParseNetwork parses a network in CIDR notation, or an IP address as the network that holds only that address.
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
