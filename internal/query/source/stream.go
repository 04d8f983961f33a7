package source

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"slices"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// This file puts the TCP segments and the fragments of a capture in order.

// pieces puts bytes in order.
type pieces struct {
	data  []byte
	next  uint32 // the position behind data
	early map[uint32][]byte
	held  int
	total int // of a datagram, once its last fragment has come
}

func (p *pieces) add(at uint32, b []byte) {
	if ahead := int32(at - p.next); ahead > 0 {
		if p.early == nil {
			p.early = map[uint32][]byte{}
		}
		p.held += len(b) + 64
		p.early[at] = bytes.Clone(b)
		return
	} else if int(-int64(ahead)) < len(b) {
		p.data, p.next = append(p.data, b[-ahead:]...), at+uint32(len(b))
	}
	if b, ok := p.early[p.next]; ok {
		delete(p.early, p.next)
		p.held -= len(b) + 64
		p.add(p.next, b)
	}
}

func startsMessage(b []byte) bool {
	_, err := ipfix.ParseHeader(b)
	set := ipfix.Unsigned(b[min(16, len(b)):min(18, len(b))])
	return err == nil && (set == ipfix.TemplateSetID || set == ipfix.OptionsSetID || set >= ipfix.MinTemplateID)
}

func (x *extraction) segment(key flow.Tuple, sequence uint32, b []byte) {
	e := x.exportOf(key, startsMessage(b) && b[16] == 0) // a stream starts with templates
	if e == nil {
		return
	}
	if !e.synced && startsMessage(b) {
		e.stream.next, e.synced = sequence, true
	}
	if e.synced {
		e.stream.add(sequence, b)
	}
	x.decodeStream(e)
	if e.stream.held > maxEarly {
		x.skipGaps(e)
	}
}

func (x *extraction) decodeStream(e *export) {
	for len(e.stream.data) >= ipfix.HeaderLength {
		switch h, err := ipfix.ParseHeader(e.stream.data); {
		case err != nil:
			e.session.OnProblem(err)
			e.stream, e.synced = pieces{}, false
		case h.Length > len(e.stream.data):
			return
		default:
			e.session.Decode(e.stream.data[:h.Length])
			e.stream.data = e.stream.data[h.Length:]
		}
	}
}

// skipGaps gives up on the segments that the capture lacks, and goes on after
// each with the first that starts a message.
func (x *extraction) skipGaps(e *export) {
	early, next := e.stream.early, e.stream.next
	e.stream.early, e.stream.held = nil, 0
	for _, at := range slices.SortedFunc(maps.Keys(early), func(a, b uint32) int { return cmp.Compare(int32(a-next), int32(b-next)) }) {
		if e.synced && int32(at-e.stream.next) > 0 {
			e.session.OnProblem(errors.New("the capture lacks a part of the stream"))
			e.stream, e.synced = pieces{}, false
		}
		if !e.synced && startsMessage(early[at]) {
			e.stream.next, e.synced = at, true
		}
		if e.synced {
			e.stream.add(at, early[at])
			x.decodeStream(e)
		}
	}
}
