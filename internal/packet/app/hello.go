package app

import "cmp"

// hello is what is wanted of a ClientHello or a ServerHello. Its slices lie in the message.
type hello struct {
	version             uint16 // the highest
	name, protocol      []byte // the first
	hasName             bool
	ciphers, algorithms []byte
	extensions          []uint16 // their types, without GREASE

	types [MaxMessage / 4]uint16
}

// isGREASE reports whether a code is one of those that mean nothing (RFC 8701).
func isGREASE(code uint16) bool { return code&0x0f0f == 0x0a0a && code>>8 == code&0xff }

// cut8 cuts off what follows a length of one octet. If b is too short, both are nil.
func cut8(b []byte) (content, rest []byte) {
	if len(b) < 1 || len(b) < 1+int(b[0]) {
		return nil, nil
	}
	end := 1 + int(b[0])
	return b[1:end], b[end:]
}

// cut16 does the same for a length of two.
func cut16(b []byte) (content, rest []byte) {
	if len(b) < 2 || len(b) < 2+int(be.Uint16(b)) {
		return nil, nil
	}
	end := 2 + int(be.Uint16(b))
	return b[2:end], b[end:]
}

// parse reports whether a message is well formed. An extension that is not counts as empty.
func (h *hello) parse(message []byte) bool {
	const sessionAt, cipherAndCompression = messageHeader + 2 + 32, 3
	if len(message) < sessionAt {
		return false
	}
	h.version, h.name, h.protocol, h.hasName, h.algorithms = be.Uint16(message[messageHeader:]), nil, nil, false, nil
	isClients := message[0] == clientHello
	_, rest := cut8(message[sessionAt:])
	switch {
	case isClients:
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
		if content, rest = cut16(rest[2:]); !isGREASE(typ) {
			types = append(types, typ)
		}
		switch {
		case typ == serverName && !h.hasName:
			h.name, h.hasName = hostName(content), true
		case typ == alpn && h.protocol == nil:
			h.protocol = firstProtocol(content)
		case typ == signatureAlgorithms && h.algorithms == nil:
			h.algorithms, _ = cut16(content)
		case typ == supportedVersions && isClients:
			h.version = cmp.Or(highestVersion(content), h.version)
		case typ == supportedVersions && len(content) == 2:
			h.version = be.Uint16(content)
		}
	}
	h.extensions = types
	return rest != nil && len(rest) == 0
}

func hostName(extension []byte) (name []byte) {
	for list, _ := cut16(extension); len(list) > 0; {
		typ := list[0]
		if name, list = cut16(list[1:]); typ == 0 {
			return name
		}
	}
	return nil
}

func firstProtocol(extension []byte) (name []byte) {
	for list, _ := cut16(extension); len(list) > 0; {
		if name, list = cut8(list); len(name) != 2 || !isGREASE(be.Uint16(name)) {
			return name
		}
	}
	return nil
}

func highestVersion(extension []byte) (highest uint16) {
	for list, _ := cut8(extension); len(list) >= 2; list = list[2:] {
		if version := be.Uint16(list); !isGREASE(version) {
			highest = max(highest, version)
		}
	}
	return highest
}
