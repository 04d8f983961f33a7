package app

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/flow"
)

// Protocol is a kind of metadata that a Reader can look for.
type Protocol uint8

// The protocols.
const (
	TLS Protocol = iota
	QUIC
	DNS
	HTTP
	SSH
	RTT // the round-trip time of TCP's handshake
	ProtocolCount
)

var protocolNames = []string{"tls", "quic", "dns", "http", "ssh", "rtt"}

func (p Protocol) String() string { return protocolNames[p] }

const helloFields = 1<<flow.ServerName | 1<<flow.JA4

// protocolFields has the fields that each protocol can fill.
var protocolFields = [ProtocolCount]flow.AppFields{
	TLS:  helloFields | 1<<flow.ALPN | 1<<flow.ServerVersion,
	QUIC: helloFields,
	DNS:  1<<flow.DNSName | 1<<flow.DNSType | 1<<flow.DNSCode | 1<<flow.DNSAnswer,
	HTTP: 1<<flow.HTTPHost | 1<<flow.HTTPMethod | 1<<flow.HTTPTarget | 1<<flow.HTTPUserAgent | 1<<flow.HTTPStatus,
	SSH:  1<<flow.SSHClient | 1<<flow.SSHServer,
	RTT:  1 << flow.RoundTrip,
}

// Protocols is a set of protocols, with a bit for each. A pointer to it can be a command-line flag's value.
type Protocols uint8

// All has every protocol.
const All Protocols = 1<<ProtocolCount - 1

// Has reports whether p is in the set.
func (s Protocols) Has(p Protocol) bool { return s>>p&1 != 0 }

// NeedPayloads reports whether any protocol in the set needs more of a packet than its headers.
func (s Protocols) NeedPayloads() bool { return s&^(1<<RTT) != 0 }

// Fields returns every field that the protocols in the set can fill.
func (s Protocols) Fields() (fields flow.AppFields) {
	for p := range ProtocolCount {
		if s.Has(p) {
			fields |= protocolFields[p]
		}
	}
	return fields
}

// Names returns the names of the protocols in the set, as Set takes them.
func (s Protocols) Names() (names []string) {
	for p := range ProtocolCount {
		if s.Has(p) {
			names = append(names, p.String())
		}
	}
	return names
}

func (s *Protocols) String() string {
	switch *s {
	case 0:
		return "none"
	case All:
		return "all"
	}
	return strings.Join(s.Names(), ",")
}

// likelyMeant maps words that people may type to the names that an error suggests instead.
var likelyMeant = map[string]string{
	"ssl": "tls", "https": "tls", "sni": "tls", "ja4": "tls", "http3": "quic",
	"true": "all", "yes": "all", "on": "all",
	"false": "none", "no": "none", "off": "none",
}

// Set reads a flag's value: names with commas between them, which add to the set. "all" adds every protocol, and
// "none" empties the set.
func (s *Protocols) Set(text string) error {
	for name := range strings.SplitSeq(strings.ToLower(text), ",") {
		switch name = strings.TrimSpace(name); {
		case name == "all":
			*s = All
		case slices.Contains(protocolNames, name):
			*s |= 1 << slices.Index(protocolNames, name)
		case name == "none":
			*s = 0
		default:
			known := append([]string{"all", "none"}, protocolNames...)
			hint := suggest.Hint(cmp.Or(likelyMeant[name], name), known)
			return fmt.Errorf("%q is not one of %s%s", name, strings.Join(known, ", "), hint)
		}
	}
	return nil
}

// Type names the value in the help.
func (*Protocols) Type() string { return "LIST" }

// Cause is why metadata was given up.
type Cause uint8

// The causes.
const (
	Incomplete Cause = iota // bytes were lost, cut off or never sent
	Malformed               // a message breaks its protocol's format
	OverLimit               // a message, a value or a side's work is too large
	NoMemory                // the reassembly buffers or the store of values were full
	NoTime                  // reading payloads has used up its TimeShare
	Overload                // the capture ring was filling
	Causes                  // the number of causes
)

func (c Cause) String() string {
	return [Causes]string{"incomplete", "malformed", "over limit", "no memory", "no time", "overload"}[c]
}

// Key returns the name that files and metrics have for the cause.
func (c Cause) Key() string { return strings.ReplaceAll(c.String(), " ", "_") }

// Counts accounts for the messages that a Reader has met.
type Counts struct {
	Wanted  Protocols             // the protocols that are looked for
	Read    [ProtocolCount]uint64 // messages read, by protocol
	GivenUp [Causes]uint64        // sides, messages or values that were abandoned or cut short, by cause
}

// Add adds the counts of another Reader.
func (c *Counts) Add(other *Counts) {
	c.Wanted |= other.Wanted
	for p, n := range other.Read {
		c.Read[p] += n
	}
	for cause, n := range other.GivenUp {
		c.GivenUp[cause] += n
	}
}
