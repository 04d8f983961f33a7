package packet

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// TunnelKind is a kind of tunnel. The kernel's programs have these numbers too.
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
	kinds
)

var kindNames = [kinds]string{"", "gre", "erspan", "vxlan", "geneve", "gtp", "ipip", "mpls", "tzsp", "vxlan-gpe", "capwap", "l2tp", "jmirror", "etherip"}

func parseKind(name string) TunnelKind {
	return TunnelKind(max(slices.Index(kindNames[:], strings.ToLower(strings.TrimSpace(name))), 0))
}

// Decap is a set of tunnel kinds, with a bit for each.
type Decap uint16

// AllTunnels has every kind.
const AllTunnels Decap = 1<<kinds - 2

func (s Decap) has(k TunnelKind) bool { return s>>k&1 != 0 }

// Names lists the kinds.
func (s Decap) Names() (names []string) {
	for k, name := range kindNames {
		if s.has(TunnelKind(k)) {
			names = append(names, name)
		}
	}
	return names
}

// Set reads "all", "none" or a list of names.
func (s *Decap) Set(text string) error {
	*s = 0
	if text == "all" {
		*s = AllTunnels
	} else if text != "none" {
		for name := range strings.SplitSeq(text, ",") {
			kind := parseKind(name)
			if kind == 0 {
				return fmt.Errorf("%q is none of %s", name, strings.Join(AllTunnels.Names(), ", "))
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

// TunnelPorts assigns UDP ports to kinds of tunnel. A kind that it doesn't name
// has its usual port.
type TunnelPorts map[uint16]TunnelKind

var usualPorts = TunnelPorts{
	1701: kindL2TP, 2152: kindGTP, 4754: kindGRE, 4789: kindVXLAN, 4790: kindGPE,
	5247: kindCAPWAP, 6081: kindGeneve, 6635: kindMPLS, 30030: kindJMirror, 37008: kindTZSP,
}

// Set adds a list of KIND=PORT.
func (t *TunnelPorts) Set(text string) error {
	if *t == nil {
		*t = TunnelPorts{}
	}
	for item := range strings.SplitSeq(text, ",") {
		name, number, _ := strings.Cut(item, "=")
		port, err := strconv.ParseUint(strings.TrimSpace(number), 10, 16)
		if !usualPorts.kinds().has(parseKind(name)) || err != nil {
			return fmt.Errorf("%q is not KIND=PORT, with one of %s for KIND", item, strings.Join(usualPorts.kinds().Names(), ", "))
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

func (t TunnelPorts) kinds() (all Decap) {
	for _, kind := range t {
		all |= 1 << kind
	}
	return all
}

// Resolve returns every port on which one of the kinds in decap is opened.
func (t TunnelPorts) Resolve(decap Decap) TunnelPorts {
	all := TunnelPorts{}
	for port, kind := range usualPorts {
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

// PortTable holds the kind of tunnel for each UDP port, with the flag bySource.
type PortTable [1 << 16]TunnelKind

// bySource marks the tunnels in which one end answers from the known port to any other.
const bySource TunnelKind = 0x80

// Table returns what Resolve does, for quick look-ups.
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

// either reports whether a datagram may be a tunnel's.
func (t *PortTable) either(src, dst uint16) bool { return t[dst]|t[src]&bySource != 0 }
