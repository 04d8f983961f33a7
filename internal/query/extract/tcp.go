package extract

// This file cuts a TCP stream into IPFIX messages, and gets past the segments that a capture lacks.

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// startsMessage reports whether b starts with a message header and a valid set id.
func startsMessage(b []byte) bool {
	if _, err := ipfix.ParseHeader(b); err != nil {
		return false
	}
	setID := ipfix.Unsigned(b[ipfix.HeaderLength:min(ipfix.HeaderLength+2, len(b))])
	return setID == ipfix.TemplateSetID || setID == ipfix.OptionsSetID || setID >= ipfix.MinTemplateID
}

// takeSegment adds the payload of a TCP segment to its export, and decodes the messages that are then complete.
func (x *extractor) takeSegment(key flow.Tuple, sequence uint32, payload []byte) {
	// An export begins with templates, and only their set ids have a first octet of 0.
	startsWithTemplates := startsMessage(payload) && payload[ipfix.HeaderLength] == 0
	e := x.exportOf(key, startsWithTemplates)
	if e == nil {
		return
	}
	e.addSegment(sequence, payload)
	if e.stream.earlyBytes > maxEarly {
		e.skipGaps()
	}
}

// addSegment decodes the messages that a segment completes. A stream that is out of sync drops segments until one
// starts with a message.
func (e *export) addSegment(sequence uint32, payload []byte) {
	if !e.synced {
		if !startsMessage(payload) {
			return
		}
		e.stream.next = sequence
		e.synced = true
	}
	e.stream.add(sequence, payload)
	for len(e.stream.data) >= ipfix.HeaderLength {
		switch h, err := ipfix.ParseHeader(e.stream.data); {
		case err != nil:
			e.loseSync(err)
		case h.Length > len(e.stream.data):
			return
		default:
			e.session.Decode(e.stream.data[:h.Length])
			e.stream.data = e.stream.data[h.Length:]
		}
	}
}

// loseSync reports why the next message cannot be found, and drops all that is buffered.
func (e *export) loseSync(cause error) {
	e.session.OnProblem(cause)
	e.stream = reassembly{}
	e.synced = false
}

// skipGaps gives up on the segments that the capture lacks. After each gap, it goes on with the first waiting segment
// that starts with a message.
func (e *export) skipGaps() {
	early, next := e.stream.early, e.stream.next
	e.stream.early, e.stream.earlyBytes = nil, 0
	inStreamOrder := func(a, b uint32) int { return cmp.Compare(int32(a-next), int32(b-next)) }
	for _, sequence := range slices.SortedFunc(maps.Keys(early), inStreamOrder) {
		if e.synced && int32(sequence-e.stream.next) > 0 {
			e.loseSync(errors.New("the capture lacks a part of the stream"))
		}
		e.addSegment(sequence, early[sequence])
	}
}
