package packet

// Link is a link type, numbered as in pcap files.
type Link uint16

// The link types that can be decoded.
const (
	Ethernet Link = 1
)

// Known reports whether frames of this link type can be decoded.
func (l Link) Known() bool { return l == Ethernet }
