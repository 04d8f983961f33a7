package source

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"flowprobe/internal/capture/pcapfile"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/netflow"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/packet"
)

// Limits of reading exports from a capture.
const (
	maxExports = 1024
	// maxEarly is the most bytes of one stream or datagram that wait for a gap to fill.
	maxEarly     = 1 << 20
	maxDatagrams = 64
)

// export is one transport session in a capture.
type export struct {
	name       string
	session    ipfix.Session
	translator netflow.Translator
	viewer     view.Viewer

	stream pieces // of TCP
	synced bool   // its buffer starts with a message
}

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

type datagramKey struct {
	flow.Tuple
	id uint32
}

// extraction finds the exports in a capture, on any port.
type extraction struct {
	*reading
	exports   map[flow.Tuple]*export
	datagrams map[datagramKey]*pieces
	current   *export
}

func (r *reading) readCapture(content io.Reader) error {
	x := &extraction{reading: r, exports: map[flow.Tuple]*export{}, datagrams: map[datagramKey]*pieces{}}
	file, decoder := pcapfile.ReadStream(content), packet.NewDecoder(packet.Config{Decap: packet.AllTunnels})
	defer file.Close()
	var frames [packet.BatchSize]packet.Frame
	for n, err := 0, error(nil); err == nil && r.err == nil; {
		n, err = file.Read(frames[:], true)
		for i := range n {
			if payload, ok := decoder.Content(&frames[i]); ok {
				x.take(&payload)
			}
		}
	}
	for _, e := range slices.SortedFunc(maps.Values(x.exports), func(a, b *export) int { return strings.Compare(a.name, b.name) }) {
		for len(e.stream.early) > 0 {
			x.skipGap(e)
		}
		e.session.End()
		if len(e.stream.data) > 0 {
			e.session.OnProblem(errors.New("the stream ends in the middle of a message"))
		}
	}
	for _, err := range file.Damage() {
		r.damage(err)
	}
	if len(x.exports) == 0 {
		return errors.New("the capture holds no IPFIX or NetFlow v9 (`probe run -r` meters its packets)")
	}
	return r.err
}

func (x *extraction) take(p *packet.Content) {
	b, key := p.Data, p.Tuple
	if p.Offset > 0 || p.More {
		b = x.reassemble(p)
		if b == nil {
			return
		}
	}
	if len(b) < 8 || key.Protocol != flow.UDP && (key.Protocol != flow.TCP || len(b) < 20) {
		return
	}
	key.SrcPort, key.DstPort = uint16(ipfix.Unsigned(b[:2])), uint16(ipfix.Unsigned(b[2:4]))
	if key.Protocol == flow.UDP {
		x.datagram(key, b[8:])
	} else if data := b[min(int(b[12]>>4)*4, len(b)):]; len(data) > 0 {
		x.segment(key, uint32(ipfix.Unsigned(b[4:8])), data)
	}
}

func (x *extraction) reassemble(p *packet.Content) []byte {
	key := datagramKey{p.Tuple, p.ID}
	key.SrcPort, key.DstPort = 0, 0
	d := x.datagrams[key]
	if d == nil || d.held > maxEarly {
		if len(x.datagrams) == maxDatagrams {
			clear(x.datagrams)
		}
		d = &pieces{}
		x.datagrams[key] = d
	}
	d.add(uint32(p.Offset), p.Data)
	if !p.More {
		d.total = p.Offset + len(p.Data)
	}
	if d.total == 0 || len(d.data) < d.total {
		return nil
	}
	delete(x.datagrams, key)
	return d.data
}

// exportOf finds a session, or makes it if its first bytes are convincing.
func (x *extraction) exportOf(key flow.Tuple, convincing bool) *export {
	e := x.exports[key]
	if e != nil || !convincing {
		return e
	}
	e = &export{name: fmt.Sprint(netip.AddrPortFrom(key.SrcAddr(), key.SrcPort), " to ", netip.AddrPortFrom(key.DstAddr(), key.DstPort))}
	e.session = ipfix.Session{Model: ipfix.Model{Base: &x.Elements}, Frugal: true, OnRecord: x.reading.take,
		OnProblem: func(err error) { x.damage(fmt.Errorf("from %s: %w", e.name, err)) }}
	if len(x.exports) == maxExports {
		e.session.OnProblem(fmt.Errorf("the capture has more than %d exports", maxExports))
		return nil
	}
	x.exports[key] = e
	return e
}

// turnTo lets the records that follow be seen with what e has told of itself.
func (x *extraction) turnTo(e *export) {
	if x.current == e {
		return
	}
	if x.current != nil {
		x.current.viewer = x.viewer
	}
	e.viewer.Sampling = x.viewer.Sampling
	x.current, x.viewer = e, e.viewer
	e.translator.ForgetBoot() // in the output, another exporter may have the same domain
}

func (x *extraction) datagram(key flow.Tuple, b []byte) {
	isV9, err := ipfix.Unsigned(b[:min(2, len(b))]) == netflow.Version, error(nil)
	if isV9 {
		err = netflow.Check(b)
	} else {
		b, err = ipfix.CheckMessage(b)
	}
	e := x.exportOf(key, err == nil && len(b) > netflow.HeaderLength && ipfix.Unsigned(b[16:24]) != 0)
	if e == nil {
		return
	}
	x.turnTo(e)
	if err == nil && isV9 {
		err = e.translator.Translate(b, e.session.Decode)
	} else if err == nil {
		e.session.Decode(b)
	}
	if err != nil {
		e.session.OnProblem(err)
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
		x.skipGap(e)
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
			x.turnTo(e)
			e.session.Decode(e.stream.data[:h.Length])
			e.stream.data = e.stream.data[h.Length:]
		}
	}
}

// skipGap gives up on a segment that the capture lacks, and goes on with the
// first after it that starts a message.
func (x *extraction) skipGap(e *export) {
	e.session.OnProblem(errors.New("the capture lacks a part of the stream"))
	old := e.stream
	e.stream, e.synced = pieces{}, false
	for _, at := range slices.SortedFunc(maps.Keys(old.early), func(a, b uint32) int { return cmp.Compare(a-old.next, b-old.next) }) {
		if !e.synced && startsMessage(old.early[at]) {
			e.stream.next, e.synced = at, true
		}
		if e.synced {
			e.stream.add(at, old.early[at])
			x.decodeStream(e)
		}
	}
}
