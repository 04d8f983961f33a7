package exporter

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/exporter/kafka"
	"flowprobe/internal/host/endpoint"
)

const defaultTimeout = 10 * time.Second

// Target is a parsed export URL: a collector, and how to talk to it. Any goroutine may use it.
type Target struct {
	endpoint  delivery.Endpoint
	transport transport
	dialer    delivery.Dialer
	retry     time.Duration // the least time between attempts to connect; 0 starts short and backs off
	files     []string
}

// ParseTarget parses an export URL, and reads the certificates and secrets that it names.
// A fault in the URL itself is an endpoint.ErrURL.
func ParseTarget(text string) (*Target, error) {
	t, values, err := parseURL(text)
	if err != nil { // the URL is not repeated, since it may hold a password
		return nil, fmt.Errorf("export: %w: %w", endpoint.ErrURL, err)
	}
	if err := t.configure(&delivery.Options{Values: values}); err != nil {
		return nil, fmt.Errorf("export to %v: %w: %w", t, endpoint.ErrURL, err)
	}
	if err = t.Reload(); err == nil {
		err = t.dialer.Prepare()
	}
	if err != nil {
		return nil, fmt.Errorf("export to %v: %w", t, err)
	}
	return t, nil
}

// parseURL returns a Target with its transport and addresses. Of the options it checks only the names.
func parseURL(text string) (*Target, url.Values, error) {
	scheme, rest, _ := strings.Cut(text, "://")
	rest, query, _ := strings.Cut(rest, "?")
	hosts, path, _ := strings.Cut(rest, "/")
	scheme = strings.ToLower(scheme)
	transport, isKnown := transports[scheme]
	values, err := endpoint.Options(query)
	switch {
	case !isKnown:
		return nil, nil, errors.New("it must start with udp://, tcp://, sctp://, tls://, dtls:// or kafka://")
	case strings.Contains(rest, "@") || values.Has("password"):
		return nil, nil, errors.New("it must hold no user or password (use ?user= and ?password-file=)")
	case err != nil:
		return nil, nil, errors.New("its options are not of the form ?NAME=VALUE&NAME=VALUE")
	case transport.hasTopic && !kafka.IsTopicName(path):
		return nil, nil, fmt.Errorf("want %s://BROKERS/TOPIC, with letters, digits, '.', '_' and '-' in TOPIC", scheme)
	case !transport.hasTopic && (path != "" || strings.Contains(hosts, ",")):
		return nil, nil, fmt.Errorf("want %s://HOST[:PORT]", scheme)
	}
	known := strings.Fields(commonOptions + " " + transport.options)
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !slices.Contains(known, name) {
			return nil, nil, fmt.Errorf("%s:// has no option %q, only %s", scheme, name, strings.Join(known, ", "))
		}
	}
	var addresses []string
	for host := range strings.SplitSeq(hosts, ",") {
		address, err := endpoint.Address(scheme, host)
		if err != nil || address[0] == ':' || strings.HasSuffix(address, ":0") {
			return nil, nil, fmt.Errorf("%q is not HOST[:PORT], with an IPv6 address in brackets", host)
		}
		addresses = append(addresses, address)
	}
	name := strings.TrimSuffix(scheme+"://"+strings.Join(addresses, ",")+"/"+path, "/")
	to := delivery.Endpoint{Name: name, Addresses: addresses, Topic: path}
	return &Target{endpoint: to, transport: transport}, values, nil
}

// configure reads the values of the URL's options, and returns the first fault in them.
func (t *Target) configure(options *delivery.Options) error {
	t.endpoint.Timeout = options.Duration("timeout", defaultTimeout)
	t.retry = options.Duration("retry", 0)
	t.dialer = t.transport.configure(&t.endpoint, options)
	if (options.Get("cert") == "") != (options.Get("key") == "") {
		options.Fail(errors.New("cert and key go together"))
	}
	for _, name := range []string{"password-file", "ca", "cert", "key"} {
		if path := options.Get(name); path != "" {
			t.files = append(t.files, path)
		}
	}
	return options.Err
}

// String returns the URL without its options, and with default ports filled in. The name of the target's
// spool directory is derived from it, so its form must not change.
func (t *Target) String() string { return t.endpoint.Name }

// Files returns the paths of the certificates and secrets that the URL names.
func (t *Target) Files() []string { return slices.Clone(t.files) }

// Reload reads the certificates anew, for the next connection. After an error the old certificates stay in use.
func (t *Target) Reload() error { return t.endpoint.TLS.Load() }

// CanSpool reports whether a spool is of use: whether the transport can tell that the collector is away.
func (t *Target) CanSpool() bool { return t.transport.canSpool }

// Bottleneck returns advice on what to change if records came faster than they left, according to s.
// It returns "" if the transport was not the cause.
func (t *Target) Bottleneck(s *Status) string {
	switch {
	case s.Behind && t.endpoint.RateLimit > 0:
		return fmt.Sprintf("rate=%d holds it back: raise that, or leave it out", t.endpoint.RateLimit)
	case s.Behind && t.CanSpool():
		return "the collector is too slow: give --spool, or raise --queue for bursts"
	}
	return ""
}
