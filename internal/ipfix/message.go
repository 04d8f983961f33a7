package ipfix

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
)

// Constants of the message format (RFC 7011, 3.1 and 3.3).
const (
	Version         = 10
	HeaderLength    = 16
	SetHeaderLength = 4
	MaxMessage      = 0xffff
)

// Header is a message header.
type Header struct {
	Length     int    // of the whole message, in bytes
	ExportTime uint32 // in seconds since 1970
	Sequence   uint32 // the number of data records that the domain has sent before this message
	Domain     uint32 // the observation domain id
}

// ParseHeader reads the header at the start of b.
func ParseHeader(b []byte) (Header, error) {
	if len(b) < HeaderLength {
		return Header{}, fmt.Errorf("%d bytes are too few for a message", len(b))
	}
	h := Header{
		Length:     int(be.Uint16(b[2:])),
		ExportTime: be.Uint32(b[4:]),
		Sequence:   be.Uint32(b[8:]),
		Domain:     be.Uint32(b[12:]),
	}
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

// CutSet takes the first set off the body of a message. It returns the set's content, without the set header.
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

// CheckSets returns an error unless the sets of a message fill it exactly.
func CheckSets(message []byte) error {
	_, err := ScanSets(message)
	return err
}

// ScanSets is CheckSets, and also reports whether the message has an options template set.
func ScanSets(message []byte) (hasOptions bool, err error) {
	for body := message[HeaderLength:]; len(body) > 0; {
		length := 0
		if len(body) >= SetHeaderLength {
			length = int(be.Uint16(body[2:]))
		}
		if length < SetHeaderLength || length > len(body) {
			_, _, _, err := CutSet(body) // only for its error: it is too large to be inlined in this loop
			return hasOptions, err
		}
		id := be.Uint16(body)
		if id == Version { // what looks like a set is a message header
			return hasOptions, errors.New("a message runs on into the next")
		}
		hasOptions = hasOptions || id == OptionsSetID
		body = body[length:]
	}
	return hasOptions, nil
}

// AppendSet appends a set header and the set's content.
func AppendSet(b []byte, id uint16, content []byte) []byte {
	header := uint32(id)<<16 | uint32(SetHeaderLength+len(content))
	return append(be.AppendUint32(b, header), content...)
}

// CheckMessage returns the message at the start of a datagram. It fails if the message is cut short or its sets don't
// fill it.
func CheckMessage(datagram []byte) ([]byte, error) {
	h, err := ParseHeader(datagram)
	if err != nil {
		return nil, err
	} else if h.Length > len(datagram) {
		return nil, fmt.Errorf("a message of %d bytes is cut short at %d", h.Length, len(datagram))
	}
	return datagram[:h.Length], CheckSets(datagram[:h.Length])
}

// WithoutWithdrawals returns a copy of a whole message without its template withdrawals, which mean nothing over UDP
// (RFC 7011, 8.4). It returns nil if there are none.
func WithoutWithdrawals(message []byte) (clean []byte) {
	at := HeaderLength
	for id, content := range Sets(message) {
		kept := content
		if id == TemplateSetID || id == OptionsSetID {
			kept = withoutWithdrawalRecords(id, content)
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

// withoutWithdrawalRecords returns a copy of a template set's content without its withdrawals. Padding and a broken
// rest are kept, unless all that is left is too short to be a record.
func withoutWithdrawalRecords(setID uint16, b []byte) (kept []byte) {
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
