package source

import (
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

	stream pieces // of TCP
	synced bool   // its buffer starts with a message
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
	ports     netflow.Ports
}

func (r *reading) readCapture(content io.Reader) error {
	x := &extraction{reading: r, exports: map[flow.Tuple]*export{}, datagrams: map[datagramKey]*pieces{}}
	file, decoder := pcapfile.ReadStream(content), packet.NewContentDecoder(packet.AllTunnels)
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
		if len(e.stream.early) > 0 {
			x.skipGaps(e)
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
		return errors.New("the capture holds no IPFIX or NetFlow (`probe run -r` meters its packets)")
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
	e.session = ipfix.Session{Model: ipfix.Model{Base: &x.Elements}, Frugal: true, Exporter: key.SrcAddr().String(), OnRecord: x.newStream().take,
		OnProblem: func(err error) { x.damage(fmt.Errorf("from %s: %w", e.name, err)) }}
	if len(x.exports) == maxExports {
		e.session.OnProblem(fmt.Errorf("the capture has more than %d exports", maxExports))
		return nil
	}
	x.exports[key] = e
	return e
}

func (x *extraction) datagram(key flow.Tuple, b []byte) {
	isNetFlow, err := netflow.Is(b), error(nil)
	if isNetFlow {
		err = netflow.Check(b)
	} else {
		b, err = ipfix.CheckMessage(b)
	}
	convincing := err == nil && len(b) > netflow.HeaderLength && (isNetFlow && b[1] == netflow.V5 || ipfix.Unsigned(b[16:min(24, len(b))]) != 0)
	if convincing && isNetFlow {
		key.SrcPort = x.ports.First(netip.AddrPortFrom(key.SrcAddr(), key.SrcPort), b).Port()
	}
	e := x.exportOf(key, convincing)
	switch {
	case e == nil:
	case err != nil:
		e.session.OnProblem(err)
	case isNetFlow:
		if err := e.translator.Translate(b, e.session.Decode); err != nil {
			e.session.OnProblem(err)
		}
	default:
		if clean := ipfix.WithoutWithdrawals(b); clean != nil {
			b = clean
		}
		e.session.Decode(b)
	}
}
