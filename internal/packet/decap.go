package packet

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// TunnelKind is a kind of tunnel. The eBPF programs use the same numbers.
type TunnelKind uint8

const (
	kindGRE TunnelKind = iota + 1 // also in UDP, and with WCCP or 802.11 in it
	kindERSPAN
	kindVXLAN
	kindGeneve
	kindGTP
	kindIPIP
	kindMPLS // in UDP, GRE or IP
	kindTZSP
	kindGPE
	kindCAPWAP
	kindL2TP
	kindJMirror
	kindEtherIP
	kindCount // one more than the highest kind
)

var kindNames = [kindCount]string{
	"", "gre", "erspan", "vxlan", "geneve", "gtp", "ipip", "mpls", "tzsp", "vxlan-gpe", "capwap", "l2tp", "jmirror",
	"etherip",
}

// parseKind returns the kind with a name, in either case, or 0 if there is none.
func parseKind(name string) TunnelKind {
	name = strings.ToLower(strings.TrimSpace(name))
	return TunnelKind(max(slices.Index(kindNames[:], name), 0))
}

// Decap is a set of tunnel kinds, with a bit for each.
type Decap uint16

// AllTunnels has every kind.
const AllTunnels Decap = 1<<kindCount - 2

func (s Decap) has(k TunnelKind) bool { return s>>k&1 != 0 }

// Names returns the names of the kinds in the set, as Set takes them.
func (s Decap) Names() (names []string) {
	for k, name := range kindNames {
		if s.has(TunnelKind(k)) {
			names = append(names, name)
		}
	}
	return names
}

// Set replaces the set by a flag's value: "all", "none" or names with commas between them.
func (s *Decap) Set(text string) error {
	*s = 0
	if text == "all" {
		*s = AllTunnels
	} else if text != "none" {
		for name := range strings.SplitSeq(text, ",") {
			kind := parseKind(name)
			if kind == 0 {
				return fmt.Errorf("%q is not one of %s", name, strings.Join(AllTunnels.Names(), ", "))
			}
			*s |= 1 << kind
		}
	}
	return nil
}

func (s Decap) String() string {
	switch s {
	case 0:
		return "none"
	case AllTunnels:
		return "all"
	}
	return strings.Join(s.Names(), ",")
}

// Type names the value in a command's help.
func (*Decap) Type() string { return "LIST" }

// TunnelPorts assigns UDP ports to kinds of tunnel. A kind that has no entry keeps its default port.
type TunnelPorts map[uint16]TunnelKind

var defaultPorts = TunnelPorts{
	1701: kindL2TP, 2152: kindGTP, 4754: kindGRE, 4789: kindVXLAN, 4790: kindGPE,
	5247: kindCAPWAP, 6081: kindGeneve, 6635: kindMPLS, 30030: kindJMirror, 37008: kindTZSP,
}

// Set adds the ports in a flag's value, which is KIND=PORT items with commas between them.
func (t *TunnelPorts) Set(text string) error {
	if *t == nil {
		*t = TunnelPorts{}
	}
	for item := range strings.SplitSeq(text, ",") {
		name, number, _ := strings.Cut(item, "=")
		port, err := strconv.ParseUint(strings.TrimSpace(number), 10, 16)
		if udpKinds := defaultPorts.kinds(); !udpKinds.has(parseKind(name)) || err != nil {
			known := strings.Join(udpKinds.Names(), ", ")
			return fmt.Errorf("%q is not KIND=PORT, with one of %s for KIND", item, known)
		}
		(*t)[uint16(port)] = parseKind(name)
	}
	return nil
}

func (t *TunnelPorts) String() string {
	var items []string
	for port, kind := range *t {
		items = append(items, fmt.Sprintf("%s=%d", kindNames[kind], port))
	}
	slices.Sort(items)
	return strings.Join(items, ",")
}

// Type names the value in a command's help.
func (*TunnelPorts) Type() string { return "KIND=PORT" }

// kinds returns the kinds of tunnel that have a port in t.
func (t TunnelPorts) kinds() (all Decap) {
	for _, kind := range t {
		all |= 1 << kind
	}
	return all
}

// Resolve returns every port on which one of the kinds in decap is opened.
func (t TunnelPorts) Resolve(decap Decap) TunnelPorts {
	all := TunnelPorts{}
	for port, kind := range defaultPorts {
		if _, taken := t[port]; !taken && decap.has(kind) && !t.kinds().has(kind) {
			all[port] = kind
		}
	}
	for port, kind := range t {
		if decap.has(kind) {
			all[port] = kind
		}
	}
	return all
}

// PortTable holds the kind of tunnel for each UDP port, or 0. An entry may also have the flag bySource.
type PortTable [1 << 16]TunnelKind

// bySource marks a port that identifies a tunnel as a source port too, because one end answers from it to any port.
const bySource TunnelKind = 0x80

// Table returns the ports of Resolve as a table that is indexed by port.
func (t TunnelPorts) Table(decap Decap) *PortTable {
	table := &PortTable{}
	for port, kind := range t.Resolve(decap) {
		table[port] = kind
		if kind == kindGTP || kind == kindCAPWAP || kind == kindL2TP || kind == kindJMirror {
			table[port] |= bySource
		}
	}
	return table
}

// mayBeTunnel reports whether a UDP datagram with these ports may belong to a tunnel.
func (t *PortTable) mayBeTunnel(src, dst uint16) bool { return t[dst]|t[src]&bySource != 0 }
