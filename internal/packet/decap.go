package packet

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Decap is a set of tunnel kinds.
type Decap uint8

// The kinds of tunnel that can be opened.
const (
	decapGRE Decap = 1 << iota
	decapERSPAN
	decapVXLAN
	decapGeneve
	decapGTP
	decapIPIP
	decapMPLS // MPLS in UDP, GRE or IP
	decapTZSP
	AllTunnels = ^Decap(0)
)

var decapNames = []string{"gre", "erspan", "vxlan", "geneve", "gtp", "ipip", "mpls", "tzsp"}

func parseKind(name string) (Decap, error) {
	i := slices.Index(decapNames, strings.ToLower(strings.TrimSpace(name)))
	if i < 0 {
		return 0, fmt.Errorf("%q is none of %s", name, strings.Join(decapNames, ", "))
	}
	return 1 << i, nil
}

// Set reads "all", "none" or a list of names.
func (s *Decap) Set(text string) error {
	*s = 0
	if text == "all" {
		*s = AllTunnels
	} else if text != "none" {
		for name := range strings.SplitSeq(text, ",") {
			kind, err := parseKind(name)
			if err != nil {
				return err
			}
			*s |= kind
		}
	}
	return nil
}

func (s *Decap) String() string {
	var names []string
	for i, name := range decapNames {
		if *s>>i&1 != 0 {
			names = append(names, name)
		}
	}
	switch len(names) {
	case 0:
		return "none"
	case len(decapNames):
		return "all"
	}
	return strings.Join(names, ",")
}

// Type names the value in a command's help.
func (*Decap) Type() string { return "LIST" }

// TunnelPorts assigns UDP ports to kinds of tunnel. A kind that it doesn't name
// has its usual port.
type TunnelPorts map[uint16]Decap

var usualPorts = TunnelPorts{4789: decapVXLAN, 6081: decapGeneve, 2152: decapGTP, 6635: decapMPLS, 37008: decapTZSP}

// Set adds a list of KIND=PORT.
func (t *TunnelPorts) Set(text string) error {
	if *t == nil {
		*t = TunnelPorts{}
	}
	for item := range strings.SplitSeq(text, ",") {
		name, number, _ := strings.Cut(item, "=")
		kind, _ := parseKind(name)
		port, err := strconv.ParseUint(number, 10, 16)
		if kind&usualPorts.kinds() == 0 || err != nil {
			return fmt.Errorf("%q is not KIND=PORT, with vxlan, geneve, gtp, mpls or tzsp for KIND", item)
		}
		(*t)[uint16(port)] = kind
	}
	return nil
}

func (t *TunnelPorts) String() string {
	var items []string
	for port, kind := range *t {
		items = append(items, fmt.Sprintf("%s=%d", &kind, port))
	}
	slices.Sort(items)
	return strings.Join(items, ",")
}

// Type names the value in a command's help.
func (*TunnelPorts) Type() string { return "KIND=PORT" }

func (t TunnelPorts) kinds() (all Decap) {
	for _, kind := range t {
		all |= kind
	}
	return all
}

// Resolve returns every port on which one of the kinds in decap is opened.
func (t TunnelPorts) Resolve(decap Decap) TunnelPorts {
	all := TunnelPorts{}
	for port, kind := range usualPorts {
		if _, taken := t[port]; !taken && kind&decap&^t.kinds() != 0 {
			all[port] = kind
		}
	}
	for port, kind := range t {
		if kind&decap != 0 {
			all[port] = kind
		}
	}
	return all
}

// portTable holds the kind of tunnel for each port.
type portTable [1 << 16]Decap

// either reports whether a datagram may be a tunnel's. Only GTP is also known
// by its source port.
func (t *portTable) either(src, dst uint16) bool { return t[dst]|t[src]&decapGTP != 0 }
