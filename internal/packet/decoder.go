// Package packet turns frames into flow keys and the facts that go with them.
// It is the only packet parser, so every capture method gives the same records.
//
// Each layer is a method that takes the captured bytes from its header on, and
// the number of bytes that were there on the wire. The two differ when the
// capture was cut at a snap length, which is no fault of the packet.
package packet

import (
	"encoding/binary"
	"hash/maphash"
	"math/rand/v2"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
)

// BatchSize is the most frames that one call of Decode takes.
const BatchSize = flow.MaxDescriptors

// Config says which packets are metered, and as what.
type Config struct {
	Decap        Decap
	TunnelPorts  TunnelPorts
	FragmentWait time.Duration  // for a first fragment; up to MaxFragmentWait
	Dedup        time.Duration  // 0 meters every copy
	Filter       *filter.Filter // nil meters every packet
	Sample       uint32         // meter one packet in so many
	Segments     bool           // are wanted, beside the briefs
}

// layer decodes one header and all that lies under it.
type layer func(d *Decoder, p *flow.Packet, b []byte, wire int) Fate

// findings is what decoding the current frame has turned up besides the packet.
type findings struct {
	payload   []byte // of the innermost IP packet
	length    int    // of that payload, by the header
	serial    uint64 // its identification, above 16 bits of fragment flags
	depth     uint8  // tunnels opened
	fragments uint8  // entries of Decoder.fragments
	labelsCut bool
	etherType EtherType // the last that is not IP's
	routine   bool      // it is the link's own business
	subframes []byte    // of an 802.11 aggregate, after the one that was decoded
	sequel    *sequel   // of the packet that this is a later fragment of
	continues bool      // that packet is a tunnel's, and is counted already
}

// Decoder decodes frames without allocating. One goroutine owns it.
type Decoder struct {
	Counts   Counts
	Interner *flow.Interner
	// With Config.Segments, these are those of the latest briefs, and of the packets that were released.
	Segments, Released []Segment

	cfg          Config
	tunnelPorts  *PortTable
	sampler      sampler
	seeds        [8]uint64 // of fingerprints
	fingerprints bool      // packets need them
	needsPayload bool      // for those, or for segments
	recent       *recent   // nil without Dedup
	drawn        *recent   // nil without sampling
	outboundAt   int64     // when sampling last saw an outbound packet
	datagrams    *datagrams
	sequels      *[MaxDatagrams]sequel // by datagram; nil without Config.Segments
	waiting      *heldFragments
	framesOfType *[1 << 16]uint64 // that are not IP

	found     findings
	fragments [MaxDepth + 1]fragment
	attempts  uint8
	guessing  bool // a label stack may be none

	packet    flow.Packet   // that the layers decode into
	released  []flow.Packet // fragments that no longer wait, and further subframes
	aggregate aggregate
}

// NewDecoder returns a Decoder.
func NewDecoder(cfg Config) *Decoder {
	d := &Decoder{
		cfg:          cfg,
		tunnelPorts:  cfg.TunnelPorts.Table(cfg.Decap),
		sampler:      sampler{n: cfg.Sample},
		Interner:     flow.NewInterner(),
		fingerprints: cfg.Dedup > 0 || cfg.Sample > 1,
		datagrams:    &datagrams{seed: maphash.MakeSeed()},
		waiting:      &heldFragments{},
		framesOfType: new([1 << 16]uint64),
		released:     make([]flow.Packet, 0, MaxHeld+BatchSize*MaxSubframes),
	}
	for i := range d.seeds {
		d.seeds[i] = rand.Uint64()
	}
	d.needsPayload = d.fingerprints || cfg.Segments
	if cfg.Segments {
		d.Segments, d.Released, d.sequels = make([]Segment, BatchSize), make([]Segment, 0, cap(d.released)), new([MaxDatagrams]sequel)
	}
	if cfg.Dedup > 0 {
		d.recent = newRecent(cfg.Dedup)
	}
	if cfg.Sample > 1 {
		d.drawn = newRecent(forwardingTime)
	}
	return d
}

// Decode puts the packets to be metered into out, and counts the fate of every
// frame that it doesn't hold. It returns the packets that have no place there
// (fragments that no longer wait, an aggregate's further subframes). They go first,
// and are valid until the next call of Decode or Overdue.
func (d *Decoder) Decode(frames []Frame, out *flow.Descriptors) (released []flow.Packet) {
	n, taken, takeAll := 0, uint64(0), !d.fingerprints && d.cfg.Filter == nil
	d.released, d.Released = d.released[:0], d.Released[:0]
	for i := 0; i < len(frames); i++ {
		if takeAll && d.Interner.WasBare() {
			run := d.plainRun(frames[i:], out, n)
			if d.cfg.Segments {
				d.notePlain(frames[i:i+run], out, n)
			}
			i, n, taken = i+run, n+run, taken+uint64(run)
			if i == len(frames) {
				break
			}
		}
		switch f := &frames[i]; {
		case !d.short(f, out, n):
			if d.layers(f, out, n) {
				n++
			}
		case takeAll:
			taken++
			n++
		case d.admitShort(f, out, n):
			n++
		}
	}
	d.Counts.Fates[Metered] += taken
	out.Len = n
	return d.released
}

// admitShort reports whether a packet of the short path is to be metered.
func (d *Decoder) admitShort(f *Frame, out *flow.Descriptors, i int) bool {
	b := &out.Packets[i]
	if d.recent != nil && d.duplicate(b, f.Interface) {
		d.Counts.Fates[Duplicate]++
		return false
	}
	if d.cfg.Filter != nil {
		d.Interner.UnpackKey(out, i, &d.packet)
		b.MACs.CopyTo(&d.packet.MACs)
	}
	return d.admit(&d.packet, b, f.Interface, false, true)
}

// layers decodes any frame, and reports whether it is to be metered.
func (d *Decoder) layers(f *Frame, out *flow.Descriptors, i int) bool {
	p := &d.packet
	p.Key = flow.Key{}
	p.Observation = flow.Observation{}
	p.Ingress, p.Outbound, p.Time, p.Count = f.Interface, f.Outbound, f.Time, 1
	if f.Tagged {
		pushVLAN(p, f.VLAN)
	}
	d.found.depth, d.found.fragments, d.found.labelsCut, d.attempts = 0, 0, false, 0
	d.found.etherType, d.found.routine, d.found.subframes, d.found.sequel = 0, false, nil, nil
	fate := d.link(p, f)
	if fate == Metered && f.SegmentSize != 0 {
		d.split(p, int(f.SegmentSize))
	}
	isMetered := d.account(p, fate, out, i)
	if d.cfg.Segments && fate == Metered {
		d.Segments[i] = d.segment(f.SegmentSize)
		isMetered = isMetered || d.passSequel(out, i)
	}
	if d.found.subframes != nil {
		d.furtherSubframes(p)
	}
	return isMetered
}

// account gives a decoded packet its fate, and reports whether it is to be metered.
func (d *Decoder) account(p *flow.Packet, fate Fate, out *flow.Descriptors, i int) bool {
	b := &out.Packets[i]
	if fate == NotIP {
		d.countNotIP()
	}
	if fate == Metered {
		d.Interner.Pack(p, out, i)
		if d.recent != nil && d.duplicate(b, p.Ingress) {
			fate = Duplicate
		}
	}
	if fate != Metered {
		d.Counts.Fates[fate] += uint64(p.Count)
		return false
	}
	if d.found.fragments > 0 {
		if !d.track(p) {
			return false
		}
		d.Interner.Pack(p, out, i) // it may have got its ports
	}
	return d.admit(p, b, p.Ingress, d.found.labelsCut, true)
}

// admit settles the fate of a packet whose flow is known, and that was seen on
// an interface. Only the filter reads p. It is current unless it was held.
func (d *Decoder) admit(p *flow.Packet, b *flow.Descriptor, on uint32, labelsCut, current bool) bool {
	fate := Metered
	switch {
	case d.cfg.Filter != nil && !d.cfg.Filter.Match(p):
		fate = Filtered
	case d.cfg.Sample > 1 && !d.sample(b, on, current):
		fate = NotSampled
	case labelsCut:
		d.Counts.LabelsCut++
	}
	d.Counts.Fates[fate] += uint64(b.Count)
	return fate == Metered
}

// setAside adds a packet to the released ones.
func (d *Decoder) setAside(p *flow.Packet, s Segment) {
	d.released = append(d.released, *p)
	if d.cfg.Segments {
		d.Released = append(d.Released, s)
	}
}

// split counts a merged TCP or UDP packet as its segments, each with its headers.
func (d *Decoder) split(p *flow.Packet, segmentSize int) {
	header := 8
	if p.Protocol == flow.TCP && len(d.found.payload) > 12 {
		header = int(d.found.payload[12]>>4) * 4
	} else if p.Protocol != flow.UDP {
		return
	}
	if data := d.found.length - header; data > segmentSize && d.found.fragments == 0 {
		more := uint32((data - 1) / segmentSize)
		p.Count, p.Octets = 1+more, p.Octets+more*(p.Octets-uint32(data))
		d.Counts.Split += uint64(more)
	}
}

func be32(b []byte) uint32 { return binary.BigEndian.Uint32(b) }
func be16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }

// skip returns what was captured of b beyond its first n bytes.
func skip(b []byte, n int) []byte { return b[min(n, len(b)):] }

// copy4 compiles to a plain move.
func copy4(to, from []byte) { binary.NativeEndian.PutUint32(to, binary.NativeEndian.Uint32(from)) }
