// Package exporter carries IPFIX to collectors: over UDP, TCP, SCTP, TLS and DTLS
// (RFC 7011, sections 10 and 11), or to Kafka.
//
// An Exporter is given messages that each hold their own templates. They wait
// in a backlog, in memory and perhaps on disk, and a goroutine packs their
// records anew for whichever connection is up when their turn comes.
package exporter

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/host/endpoint"
	"flowprobe/internal/host/sctp"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/signing/identity"
	"flowprobe/internal/transport/dtls"
)

// Target is a collector, and how to talk to it.
type Target struct {
	scheme    string
	addresses []string // several only for Kafka
	topic     string

	timeout time.Duration // without progress
	retry   time.Duration // between attempts; 0 starts short and backs off
	resend  bool          // what is unconfirmed

	size            int // of a message; 0 follows the path MTU
	rate            int // datagrams a second; 0 is no limit, and -1 the default pace
	refresh         time.Duration
	refreshMessages int

	tls   *identity.TLS // nil without
	kafka kafkaOptions
}

var optionNames = map[string]string{
	"udp":   "timeout retry size rate refresh refresh-messages",
	"tcp":   "timeout retry resend size",
	"sctp":  "timeout retry resend size",
	"tls":   "timeout retry resend size ca cert key name",
	"dtls":  "timeout retry resend size rate refresh refresh-messages ca cert key name",
	"kafka": "timeout retry format compression tls ca cert key name sasl user password-file",
}

// ParseTarget reads a URL, and the certificates and secrets that it names.
func ParseTarget(text string) (*Target, error) {
	t, options, err := parseURL(text)
	if err != nil { // the URL is not repeated, since it may hold a password
		return nil, fmt.Errorf("export: %w: %w", endpoint.ErrURL, err)
	}
	options.duration("timeout", &t.timeout)
	options.duration("retry", &t.retry)
	options.duration("refresh", &t.refresh)
	if t.scheme == "dtls" {
		options.number("size", &t.size, 256, dtls.MaxMessage)
	} else {
		options.number("size", &t.size, 256, ipfix.MaxMessage-28)
	}
	t.resend = options.choice("resend", "false", "true") == "true"
	options.number("rate", &t.rate, 0, 1e9)
	options.number("refresh-messages", &t.refreshMessages, 1, 1e9)
	if t.scheme == "kafka" {
		t.kafka.parse(options)
	}
	if (options.Get("cert") == "") != (options.Get("key") == "") {
		options.fail(errors.New("cert and key go together"))
	}
	if options.err != nil {
		return nil, fmt.Errorf("export to %v: %w: %w", t, endpoint.ErrURL, options.err)
	}
	if t.scheme == "sctp" {
		err = sctp.Check()
	} else if t.scheme == "tls" || t.scheme == "dtls" || t.kafka.useTLS {
		t.tls = &identity.TLS{CA: options.Get("ca"), Cert: options.Get("cert"), Key: options.Get("key"), ServerName: options.Get("name")}
		err = t.Reload()
	}
	if err == nil {
		err = t.kafka.readPassword()
	}
	if err != nil {
		return nil, fmt.Errorf("export to %v: %w", t, err)
	}
	return t, nil
}

func parseURL(text string) (*Target, *options, error) {
	scheme, rest, _ := strings.Cut(text, "://")
	rest, query, _ := strings.Cut(rest, "?")
	hosts, path, _ := strings.Cut(rest, "/")
	t := &Target{
		scheme: strings.ToLower(scheme), topic: path,
		timeout: 10 * time.Second, rate: -1, refresh: 30 * time.Second, refreshMessages: 1000,
	}
	values, err := endpoint.Options(query)
	switch isKafka := t.scheme == "kafka"; {
	case optionNames[t.scheme] == "":
		return nil, nil, errors.New("it must start with udp://, tcp://, sctp://, tls://, dtls:// or kafka://")
	case strings.Contains(rest, "@") || values.Has("password"):
		return nil, nil, errors.New("it must hold no user or password (use ?user= and ?password-file=)")
	case err != nil:
		return nil, nil, errors.New("its options are not of the form ?NAME=VALUE&NAME=VALUE")
	case isKafka && (!topicPattern.MatchString(path) || len(path) > 249):
		return nil, nil, errors.New("want kafka://BROKERS/TOPIC, with letters, digits, '.', '_' and '-' in TOPIC")
	case !isKafka && (path != "" || strings.Contains(hosts, ",")):
		return nil, nil, fmt.Errorf("want %s://HOST[:PORT]", t.scheme)
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if known := strings.Fields(optionNames[t.scheme]); !slices.Contains(known, name) {
			return nil, nil, fmt.Errorf("%s:// has no option %q, only %s", t.scheme, name, strings.Join(known, ", "))
		}
	}
	for host := range strings.SplitSeq(hosts, ",") {
		address, err := endpoint.Address(t.scheme, host)
		if err != nil || address[0] == ':' || strings.HasSuffix(address, ":0") {
			return nil, nil, fmt.Errorf("%q is not HOST[:PORT], with an IPv6 address in brackets", host)
		}
		t.addresses = append(t.addresses, address)
	}
	return t, &options{Values: values}, nil
}

// String returns the URL without its options.
func (t *Target) String() string {
	return strings.TrimSuffix(t.scheme+"://"+strings.Join(t.addresses, ",")+"/"+t.topic, "/")
}

// Files returns those that the URL names.
func (t *Target) Files() []string {
	if t.tls == nil {
		return []string{t.kafka.passwordFile}
	}
	return []string{t.kafka.passwordFile, t.tls.CA, t.tls.Cert, t.tls.Key}
}

// Reload reads the certificates anew, for the next connection.
func (t *Target) Reload() error { return t.tls.Load() }

// tlsConfig returns nil for a transport without certificates.
func (t *Target) tlsConfig() *tls.Config {
	cfg := t.tls.Config()
	if cfg != nil {
		host, _, _ := net.SplitHostPort(t.addresses[0]) // it was joined by us
		cfg.ServerName = cmp.Or(cfg.ServerName, host)
	}
	return cfg
}

func (t *Target) stuck() error {
	return fmt.Errorf("the collector has taken nothing for %v", t.timeout)
}

// Bottleneck says what to change if records came faster than they left. It is
// empty if the transport was not the cause.
func (t *Target) Bottleneck(s *Status) string {
	switch {
	case s.Behind && t.rate > 0:
		return fmt.Sprintf("rate=%d holds it back: raise that, or leave it out", t.rate)
	case s.Behind && t.CanSpool():
		return "the collector is too slow: give --spool, or raise --queue for bursts"
	}
	return ""
}

// CanSpool reports whether the transport can tell that the far end is away.
func (t *Target) CanSpool() bool { return t.scheme != "udp" }

// options reads a URL's options, and keeps the first fault.
type options struct {
	url.Values
	err error
}

func (o *options) fail(err error) { o.err = cmp.Or(o.err, err) }

func (o *options) duration(name string, to *time.Duration) {
	if !o.Has(name) {
		return
	}
	var err error
	*to, err = units.ParseDuration(o.Get(name))
	if err != nil || *to < time.Millisecond {
		o.fail(fmt.Errorf("%s must be a time such as 500ms or 30s", name))
	}
}

func (o *options) number(name string, to *int, low, high int) {
	if !o.Has(name) {
		return
	}
	err := units.NumberIn(to, 0).Set(o.Get(name))
	if err != nil || *to < low || *to > high {
		o.fail(fmt.Errorf("%s must be a number from %d to %d", name, low, high))
	}
}

// choice returns one of values; the first is the default.
func (o *options) choice(name string, values ...string) string {
	v := cmp.Or(strings.ToLower(o.Get(name)), values[0])
	if !slices.Contains(values, v) {
		o.fail(fmt.Errorf("%s must be one of %s", name, strings.Join(values, ", ")))
	}
	return v
}
