package app

import "cmp"

// hello has the parts of a TLS ClientHello or ServerHello that are reported or fingerprinted. Its byte slices point
// into the message.
type hello struct {
	version    uint16   // the highest that the client offers, or the one that the server chose
	name       []byte   // the first host name in the server name extension
	protocol   []byte   // the first ALPN protocol
	hasName    bool     // there is a server name extension, even if it is empty
	ciphers    []byte   // a client's cipher suites, in two octets each
	algorithms []byte   // the signature algorithms, in two octets each
	extensions []uint16 // the types of the extensions, without GREASE

	types [MaxMessage / 4]uint16 // backs extensions
}

// isGREASE reports whether a code is one of the meaningless values that TLS peers send to keep each other
// extensible (RFC 8701).
func isGREASE(code uint16) bool { return code&0x0f0f == 0x0a0a && code>>8 == code&0xff }

// cut8 splits b into the content that a length of one octet announces, and the rest. If b is too short, both are
// nil.
func cut8(b []byte) (content, rest []byte) {
	if len(b) < 1 || len(b) < 1+int(b[0]) {
		return nil, nil
	}
	end := 1 + int(b[0])
	return b[1:end], b[end:]
}

// cut16 is cut8 for a length of two octets.
func cut16(b []byte) (content, rest []byte) {
	if len(b) < 2 || len(b) < 2+int(be.Uint16(b)) {
		return nil, nil
	}
	end := 2 + int(be.Uint16(b))
	return b[2:end], b[end:]
}

// parse fills h from a whole handshake message, and reports whether the message is well formed. An extension with
// malformed content counts as empty.
func (h *hello) parse(message []byte) bool {
	const sessionAt = messageHeader + 2 + 32 // after the version and the random bytes
	const cipherAndCompression = 3
	if len(message) < sessionAt {
		return false
	}
	h.version = be.Uint16(message[messageHeader:])
	h.name, h.hasName = nil, false
	h.protocol = nil
	h.algorithms = nil
	isClientHello := message[0] == clientHello
	_, rest := cut8(message[sessionAt:])
	switch {
	case isClientHello:
		h.ciphers, rest = cut16(rest)
		_, rest = cut8(rest)
	case len(rest) < cipherAndCompression:
		return false
	default:
		rest = rest[cipherAndCompression:]
	}
	if len(rest) > 0 {
		rest, _ = cut16(rest)
	}
	types := h.types[:0]
	for len(rest) >= 4 {
		var content []byte
		typ := be.Uint16(rest)
		content, rest = cut16(rest[2:])
		if !isGREASE(typ) {
			types = append(types, typ)
		}
		switch {
		case typ == serverName && !h.hasName:
			h.name, h.hasName = hostName(content), true
		case typ == alpn && h.protocol == nil:
			h.protocol = firstProtocol(content)
		case typ == signatureAlgorithms && h.algorithms == nil:
			h.algorithms, _ = cut16(content)
		case typ == supportedVersions && isClientHello:
			h.version = cmp.Or(highestVersion(content), h.version)
		case typ == supportedVersions && len(content) == 2:
			h.version = be.Uint16(content)
		}
	}
	h.extensions = types
	return rest != nil && len(rest) == 0 // nil means that a length ran past the end
}

// hostName returns the first host name in a server name extension, or nil.
func hostName(extension []byte) (name []byte) {
	for list, _ := cut16(extension); len(list) > 0; {
		typ := list[0]
		if name, list = cut16(list[1:]); typ == 0 {
			return name
		}
	}
	return nil
}

// firstProtocol returns the first protocol in an ALPN extension that is not GREASE, or nil.
func firstProtocol(extension []byte) (name []byte) {
	for list, _ := cut16(extension); len(list) > 0; {
		if name, list = cut8(list); len(name) != 2 || !isGREASE(be.Uint16(name)) {
			return name
		}
	}
	return nil
}

// highestVersion returns the highest version in a client's supported versions extension that is not GREASE, or 0.
func highestVersion(extension []byte) (highest uint16) {
	for list, _ := cut8(extension); len(list) >= 2; list = list[2:] {
		if version := be.Uint16(list); !isGREASE(version) {
			highest = max(highest, version)
		}
	}
	return highest
}
