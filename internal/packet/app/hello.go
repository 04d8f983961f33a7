package app

import "golang.org/x/crypto/cryptobyte"

// hello is what is wanted of a ClientHello or a ServerHello. Its slices lie in the message.
type hello struct {
	version             uint16 // the highest
	name, protocol      []byte // the first
	hasName             bool
	ciphers, algorithms []byte
	extensions          []byte

	// For the fingerprint:
	codes [MaxMessage / 2]uint16
	list  [5*MaxMessage/2 + 1]byte
}

// isGREASE reports whether a code is one of those that mean nothing (RFC 8701).
func isGREASE(code uint16) bool { return code&0x0f0f == 0x0a0a && code>>8 == code&0xff }

// parse reports whether a message is well formed. An extension that is not counts as empty.
func (h *hello) parse(message []byte) bool {
	const random = 32
	var session, ciphers, compressions, extensions cryptobyte.String
	in, isClients := cryptobyte.String(message[messageHeader:]), message[0] == clientHello
	ok := in.ReadUint16(&h.version) && in.Skip(random) && in.ReadUint8LengthPrefixed(&session)
	if isClients {
		ok = ok && in.ReadUint16LengthPrefixed(&ciphers) && len(ciphers)%2 == 0 && in.ReadUint8LengthPrefixed(&compressions)
	} else {
		ok = ok && in.Skip(2+1)
	}
	ok = ok && (in.Empty() || in.ReadUint16LengthPrefixed(&extensions))
	h.name, h.protocol, h.hasName, h.ciphers, h.algorithms, h.extensions = nil, nil, false, ciphers, nil, extensions
	for ok && !extensions.Empty() {
		var typ uint16
		var content cryptobyte.String
		ok = extensions.ReadUint16(&typ) && extensions.ReadUint16LengthPrefixed(&content)
		switch {
		case typ == serverName && !h.hasName:
			h.name, h.hasName = hostName(content), true
		case typ == alpn && h.protocol == nil:
			h.protocol = firstProtocol(content)
		case typ == signatureAlgorithms && h.algorithms == nil:
			content.ReadUint16LengthPrefixed((*cryptobyte.String)(&h.algorithms))
		case typ == supportedVersions && isClients:
			h.takeVersions(content)
		case typ == supportedVersions:
			content.ReadUint16(&h.version)
		}
	}
	return ok
}

func hostName(extension cryptobyte.String) []byte {
	var list, name cryptobyte.String
	var typ uint8
	extension.ReadUint16LengthPrefixed(&list)
	for list.ReadUint8(&typ) && list.ReadUint16LengthPrefixed(&name) {
		if typ == 0 {
			return name
		}
	}
	return nil
}

func firstProtocol(extension cryptobyte.String) []byte {
	var list, name cryptobyte.String
	extension.ReadUint16LengthPrefixed(&list)
	for list.ReadUint8LengthPrefixed(&name) {
		if len(name) != 2 || !isGREASE(be.Uint16(name)) {
			return name
		}
	}
	return nil
}

func (h *hello) takeVersions(extension cryptobyte.String) {
	var list cryptobyte.String
	var version, highest uint16
	extension.ReadUint8LengthPrefixed(&list)
	for list.ReadUint16(&version) {
		if !isGREASE(version) {
			highest = max(highest, version)
		}
	}
	if highest != 0 {
		h.version = highest
	}
}
