package packet

// The EtherTypes of tags that switches add for their own purposes. These tags are no part of the flow key.
const (
	etherMACsec     = 0x88e5 // IEEE 802.1AE
	etherPBB        = 0x88e7 // IEEE 802.1ah
	etherFabricPath = 0x8903
	etherNexusTime  = 0x8905
	etherSGT        = 0x8909 // Cisco's metadata, with a security group
	etherVNTag      = 0x8926
	etherETag       = 0x893f // IEEE 802.1BR
	etherNSH        = 0x894f // RFC 8300
	etherCiscoTime  = 0x8988
	etherArista     = 0xd28b
)

// skipTag returns the type of what follows a header that says nothing about the
// flow, and that header's size, which may be beyond b. The size is 0 if typ is no
// such header, or if what follows cannot be read.
func skipTag(typ uint16, b []byte) (next uint16, size int) {
	var first uint32
	if len(b) >= 4 {
		first = be32(b)
	}
	switch typ {
	case etherFabricPath:
		return etherBridged, 2
	case etherPBB:
		return etherBridged, 4
	case etherNSH:
		version := first >> 30
		words := int(first >> 16 & 0x3f)
		next := nextProtocol(uint8(first))
		if version == 0 && words >= 2 && next != etherReserved {
			return next, 4 * words
		}
	case etherVNTag:
		size = 6
	case etherSGT, etherETag, etherCiscoTime, etherNexusTime:
		size = 8
	case etherMACsec:
		const hasChannel, encryptedOrChanged = 0x20 << 24, 0x0c << 24
		if first&(hasChannel|encryptedOrChanged) == hasChannel {
			size = 16
		} else if first&encryptedOrChanged == 0 {
			size = 8
		}
	case etherArista:
		const (
			subtypeAndWidth = 0xffff_00f0
			time64          = 0x0001_0010
			time48          = 0x0001_0020
		)
		switch first & subtypeAndWidth {
		case time64:
			size = 14
		case time48:
			size = 12
		}
	default:
		if typ <= maxLengthField && isSNAP(b) {
			size = 8
		}
	}
	if size > 0 && size <= len(b) { // these end with an EtherType
		next = be16(b[size-2:])
	}
	return next, size
}

// nextProtocol returns the EtherType for a Next Protocol field of NSH or VXLAN-GPE, or etherReserved if it is
// unknown.
func nextProtocol(number uint8) uint16 {
	types := [...]uint16{1: etherIPv4, 2: etherIPv6, 3: etherBridged, 4: etherNSH, 5: etherMPLS}
	if number == 0 || int(number) >= len(types) {
		return etherReserved
	}
	return types[number]
}
