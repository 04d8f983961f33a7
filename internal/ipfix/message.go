package ipfix

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
)

// Facts of the message format (RFC 7011, 3.1 and 3.3).
const (
	Version         = 10
	HeaderLength    = 16
	SetHeaderLength = 4
	MaxMessage      = 0xffff
)

// Header is a message header.
type Header struct {
	Length     int
	ExportTime uint32
	Sequence   uint32
	Domain     uint32
}

// ParseHeader reads the header at the start of b.
func ParseHeader(b []byte) (Header, error) {
	if len(b) < HeaderLength {
		return Header{}, fmt.Errorf("%d bytes are too few for a message", len(b))
	}
	h := Header{int(be.Uint16(b[2:])), be.Uint32(b[4:]), be.Uint32(b[8:]), be.Uint32(b[12:])}
	if version := be.Uint16(b); version != Version {
		return h, fmt.Errorf("the version is %d, not IPFIX's 10", version)
	}
	if h.Length < HeaderLength {
		return h, fmt.Errorf("a message claims the impossible length %d", h.Length)
	}
	return h, nil
}

// Put writes the header to the start of b.
func (h Header) Put(b []byte) {
	be.PutUint32(b, Version<<16|uint32(h.Length))
	be.PutUint32(b[4:], h.ExportTime)
	be.PutUint32(b[8:], h.Sequence)
	be.PutUint32(b[12:], h.Domain)
}

// CutSet takes the first set off the body of a message.
func CutSet(body []byte) (id uint16, content, rest []byte, err error) {
	if len(body) < SetHeaderLength {
		return 0, nil, nil, fmt.Errorf("%d stray bytes follow the last set", len(body))
	}
	id, n := be.Uint16(body), int(be.Uint16(body[2:]))
	if n < SetHeaderLength || n > len(body) {
		return 0, nil, nil, fmt.Errorf("set %d claims %d bytes, and %d are left in its message", id, n, len(body))
	}
	return id, body[SetHeaderLength:n], body[n:], nil
}

// Sets yields the id and content of a message's sets, up to the first broken one.
func Sets(message []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for body := message[HeaderLength:]; len(body) > 0; {
			id, content, rest, err := CutSet(body)
			if err != nil || !yield(id, content) {
				return
			}
			body = rest
		}
	}
}

// CheckSets reports why a message's sets don't fill it exactly.
func CheckSets(message []byte) error {
	_, err := ScanSets(message)
	return err
}

// ScanSets is CheckSets, and also reports whether any set has options templates.
func ScanSets(message []byte) (hasOptions bool, err error) {
	for body := message[HeaderLength:]; len(body) > 0; {
		if len(body) < SetHeaderLength || int(be.Uint16(body[2:])) > len(body) || be.Uint16(body[2:]) < SetHeaderLength {
			_, _, _, err := CutSet(body)
			return hasOptions, err
		}
		id := be.Uint16(body)
		if id == Version {
			return hasOptions, errors.New("a message runs on into the next")
		}
		hasOptions, body = hasOptions || id == OptionsSetID, body[be.Uint16(body[2:]):]
	}
	return hasOptions, nil
}

// AppendSet appends a whole set.
func AppendSet(b []byte, id uint16, content []byte) []byte {
	return append(be.AppendUint32(b, uint32(id)<<16|uint32(SetHeaderLength+len(content))), content...)
}

// CheckMessage returns the message that a datagram holds, if it is whole.
func CheckMessage(datagram []byte) ([]byte, error) {
	h, err := ParseHeader(datagram)
	if err != nil {
		return nil, err
	} else if h.Length > len(datagram) {
		return nil, fmt.Errorf("a message of %d bytes is cut short at %d", h.Length, len(datagram))
	}
	return datagram[:h.Length], CheckSets(datagram[:h.Length])
}

// WithoutWithdrawals returns a whole message without its template withdrawals,
// which mean nothing over UDP (RFC 7011, 8.4). It returns nil if there are none.
func WithoutWithdrawals(message []byte) (clean []byte) {
	at := HeaderLength
	for id, content := range Sets(message) {
		kept := content
		if id == TemplateSetID || id == OptionsSetID {
			kept = definitions(id, content)
		}
		if clean == nil && len(kept) < len(content) {
			clean = bytes.Clone(message[:at])
		}
		if clean != nil && len(kept) > 0 {
			clean = AppendSet(clean, id, kept)
		}
		at += SetHeaderLength + len(content)
	}
	if clean != nil {
		be.PutUint16(clean[2:], uint16(len(clean)))
	}
	return clean
}

// definitions returns a template set's content without its withdrawals.
func definitions(setID uint16, b []byte) (kept []byte) {
	for len(b) >= 4 && be.Uint32(b) != 0 {
		t, rest, err := parseTemplate(b, setID)
		if err != nil {
			break
		}
		if len(t.Fields) > 0 {
			kept = append(kept, b[:len(b)-len(rest)]...)
		}
		b = rest
	}
	if len(kept) == 0 && len(b) < 4 {
		return nil
	}
	return append(kept, b...)
}
