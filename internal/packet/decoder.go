// Package packet decodes frames into flow keys and the values that each packet adds to its flow. It also follows
// fragments, and applies deduplication, the filter and sampling. It is the only packet parser, so every capture
// method gives the same records.
//
// The decoder has three paths. From the fastest to the most general, they are runs of bare TCP and UDP (bare.go),
// the short path for common tags and tunnels (short.go), and the layers, which decode everything.
//
// Each layer is a method that takes b, the captured bytes from its header on, and wire, the number of bytes that
// were there on the wire. The two differ when the capture was cut at a snap length, which is no fault of the
// packet.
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
	Decap        Decap          // the kinds of tunnel to open
	TunnelPorts  TunnelPorts    // UDP ports that replace the tunnels' default ports
	FragmentWait time.Duration  // how long a later fragment waits for the first; up to MaxFragmentWait
	Dedup        time.Duration  // the window in which a packet's copies are dropped; 0 meters every copy
	Filter       *filter.Filter // nil meters every packet
	Sample       uint32         // meter one packet in Sample; 0 and 1 meter all
	Segments     bool           // fill Decoder.Segments and Decoder.Released, for application metadata
}

// layer decodes one header and all that it carries into p. It returns Metered if it reached an IP packet, and
// otherwise NotIP or Malformed.
type layer func(d *Decoder, p *flow.Packet, b []byte, wire int) Fate

// frameState is what decoding the current frame has found besides the flow.Packet. A failed attempt to open a
// tunnel restores it.
type frameState struct {
	payload       []byte // the captured payload of the innermost IP packet
	payloadLength int    // the payload's length according to the IP header
	// idAndFlags has the packet's IP identification above its 16 bits of fragment flags and offset. It is 0 for
	// IPv6 packets that are not fragments.
	idAndFlags    uint64
	depth         uint8     // the number of tunnels opened
	fragmentCount uint8     // the number of entries in use in Decoder.fragments
	labelsCut     bool      // the frame has more than flow.MaxLabels labels
	etherType     EtherType // the last type field that named something other than IP
	isLinkControl bool      // the frame belongs to the link's own protocols, such as LCP or an 802.11 beacon
	subframes     []byte    // the subframes of an 802.11 aggregate that are still to be decoded
	// firstFragment is the state saved from the first fragment, if the frame is a later fragment and
	// Config.Segments is set. isContinuation then says that the first was counted as a tunnel's inner packet.
	firstFragment  *fragmentState
	isContinuation bool
}

// Decoder decodes frames without allocating. One goroutine owns it, and it needs no closing.
type Decoder struct {
	// Counts accounts for every frame so far, except the fragments that Held counts.
	Counts Counts
	// Interner makes the descriptors' keys, and has the encapsulations that their numbers stand for.
	Interner *flow.Interner
	// Segments has the transport segment of each descriptor of the latest Decode, at the same index. Released has
	// the segment of each packet that the latest Decode or Overdue returned. Both are nil without Config.Segments.
	Segments, Released []Segment

	cfg               Config
	tunnelPorts       *PortTable
	sampler           sampler
	seeds             [8]uint64      // random, so that no sender can make fingerprints collide
	needsFingerprints bool           // deduplication or sampling is on
	needsPayload      bool           // the short path must set state.payload, for fingerprints or for segments
	dedupTable        *recentPackets // the packets within the Dedup window; nil without one
	sampleTable       *recentPackets // the latest sampling decisions; nil without sampling
	outboundAt        int64          // when sampling last saw an outbound packet, or else its first packet
	datagrams         *datagramTable
	fragmentStates    *[MaxDatagrams]fragmentState // indexed like datagrams.ring; nil without Config.Segments
	held              *heldFragments
	framesOfType      *[1 << 16]uint64 // the frames that were not IP, by EtherType

	state           frameState
	fragments       [MaxDepth + 1]fragment // the current frame's fragment headers, outermost first
	attempts        uint8                  // the tunnels tried in the current frame; up to maxAttempts
	labelsUncertain bool                   // only a UDP port suggests that the current bytes are a label stack

	packet    flow.Packet   // what the layers decode into
	released  []flow.Packet // fragments that no longer wait, and further subframes
	aggregate aggregate
}

// NewDecoder returns a Decoder, and allocates all the memory that it will use.
func NewDecoder(cfg Config) *Decoder {
	d := &Decoder{
		cfg:               cfg,
		tunnelPorts:       cfg.TunnelPorts.Table(cfg.Decap),
		sampler:           sampler{n: cfg.Sample},
		Interner:          flow.NewInterner(),
		needsFingerprints: cfg.Dedup > 0 || cfg.Sample > 1,
		datagrams:         &datagramTable{seed: maphash.MakeSeed()},
		held:              &heldFragments{},
		framesOfType:      new([1 << 16]uint64),
		released:          make([]flow.Packet, 0, MaxHeld+BatchSize*MaxSubframes),
	}
	for i := range d.seeds {
		d.seeds[i] = rand.Uint64()
	}
	d.needsPayload = d.needsFingerprints || cfg.Segments
	if cfg.Segments {
		d.Segments = make([]Segment, BatchSize)
		d.Released = make([]Segment, 0, cap(d.released))
		d.fragmentStates = new([MaxDatagrams]fragmentState)
	}
	if cfg.Dedup > 0 {
		d.dedupTable = newRecentPackets(cfg.Dedup)
	}
	if cfg.Sample > 1 {
		d.sampleTable = newRecentPackets(forwardingTime)
	}
	return d
}

// Decode decodes up to BatchSize frames, and fills out with a descriptor for each packet to be metered. It counts
// the fate of every frame, except the fragments that it holds until their first fragment comes.
//
// It returns the packets that have no slot in out: fragments that no longer wait, and an aggregate's further
// subframes. The caller meters these before out. They are valid until the next call of Decode or Overdue.
func (d *Decoder) Decode(frames []Frame, out *flow.Descriptors) (released []flow.Packet) {
	n := 0             // descriptors filled
	taken := uint64(0) // packets metered without a call of admit, which counts the others
	takeAll := !d.needsFingerprints && d.cfg.Filter == nil
	d.released, d.Released = d.released[:0], d.Released[:0]
	for i := 0; i < len(frames); i++ {
		if takeAll && d.Interner.LastWasBare() {
			run := d.bareRun(frames[i:], out, n)
			if d.cfg.Segments {
				d.setBareSegments(frames[i:i+run], out, n)
			}
			i += run
			n += run
			taken += uint64(run)
			if i == len(frames) {
				break
			}
		}
		switch f := &frames[i]; {
		case !d.decodeShort(f, out, n):
			if d.decodeLayers(f, out, n) {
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

// admitShort applies deduplication, the filter and sampling to descriptor i, which the short path has filled. It
// counts the packet's fate, and reports whether it is to be metered.
func (d *Decoder) admitShort(f *Frame, out *flow.Descriptors, i int) bool {
	desc := &out.Packets[i]
	if d.dedupTable != nil && d.duplicate(desc, f.Interface) {
		d.Counts.Fates[Duplicate]++
		return false
	}
	if d.cfg.Filter != nil {
		d.Interner.UnpackKey(out, i, &d.packet)
		desc.MACs.CopyTo(&d.packet.MACs)
	}
	return d.admit(&d.packet, desc, f.Interface, false, true)
}

// decodeLayers decodes any frame, header by header, into descriptor i of out. It reports whether that descriptor is
// to go to the flow cache.
func (d *Decoder) decodeLayers(f *Frame, out *flow.Descriptors, i int) bool {
	p := &d.packet
	p.Key = flow.Key{}
	p.Observation = flow.Observation{}
	p.Ingress, p.Outbound = f.Interface, f.Outbound
	p.Time = f.Time
	p.Count = 1
	if f.Tagged {
		pushVLAN(p, f.VLAN)
	}
	// The state's other fields are written before they are used.
	d.state.depth = 0
	d.state.fragmentCount = 0
	d.state.labelsCut = false
	d.attempts = 0
	d.state.etherType = 0
	d.state.isLinkControl = false
	d.state.subframes = nil
	d.state.firstFragment = nil
	fate := d.link(p, f)
	if fate == Metered && f.SegmentSize != 0 {
		d.countSegments(p, int(f.SegmentSize))
	}
	isMetered := d.account(p, fate, out, i)
	if d.cfg.Segments && fate == Metered {
		d.Segments[i] = d.segment(f.SegmentSize)
		isMetered = isMetered || d.passContinuation(out, i)
	}
	if d.state.subframes != nil {
		d.furtherSubframes(p)
	}
	return isMetered
}

// account takes a packet with the fate that the layers returned, and fills descriptor i of out. It counts the
// packet's final fate, unless it is a fragment that has to wait, and reports whether it is to be metered.
func (d *Decoder) account(p *flow.Packet, fate Fate, out *flow.Descriptors, i int) bool {
	desc := &out.Packets[i]
	if fate == NotIP {
		d.countNotIP()
	}
	if fate == Metered {
		d.Interner.Pack(p, out, i)
		if d.dedupTable != nil && d.duplicate(desc, p.Ingress) {
			fate = Duplicate
		}
	}
	if fate != Metered {
		d.Counts.Fates[fate] += uint64(p.Count)
		return false
	}
	if d.state.fragmentCount > 0 {
		if !d.trackFragments(p) {
			return false
		}
		d.Interner.Pack(p, out, i) // a later fragment has now got the ports of the first
	}
	return d.admit(p, desc, p.Ingress, d.state.labelsCut, true)
}

// admit applies the filter and sampling to a packet whose flow is known, counts its fate, and reports whether it is
// to be metered. Only the filter reads p. isCurrent is false for a fragment that was held, which d.state no longer
// describes.
func (d *Decoder) admit(p *flow.Packet, desc *flow.Descriptor, ifindex uint32, labelsCut, isCurrent bool) bool {
	fate := Metered
	switch {
	case d.cfg.Filter != nil && !d.cfg.Filter.Match(p):
		fate = Filtered
	case d.cfg.Sample > 1 && !d.sample(desc, ifindex, isCurrent):
		fate = NotSampled
	case labelsCut:
		d.Counts.LabelsCut++
	}
	d.Counts.Fates[fate] += uint64(desc.Count)
	return fate == Metered
}

// appendReleased adds a packet to those that Decode or Overdue will return, and its segment to d.Released.
func (d *Decoder) appendReleased(p *flow.Packet, s Segment) {
	d.released = append(d.released, *p)
	if d.cfg.Segments {
		d.Released = append(d.Released, s)
	}
}

// countSegments makes a TCP or UDP packet that offload merged count as the packets on the wire: p.Count becomes
// their number, and p.Octets includes the headers of each.
func (d *Decoder) countSegments(p *flow.Packet, segmentSize int) {
	header := 8
	if p.Protocol == flow.TCP && len(d.state.payload) > 12 {
		header = int(d.state.payload[12]>>4) * 4
	} else if p.Protocol != flow.UDP {
		return
	}
	if data := d.state.payloadLength - header; data > segmentSize && d.state.fragmentCount == 0 {
		more := uint32((data - 1) / segmentSize)
		headers := p.Octets - uint32(data)
		p.Count = 1 + more
		p.Octets += more * headers
		d.Counts.Split += uint64(more)
	}
}

func be32(b []byte) uint32 { return binary.BigEndian.Uint32(b) }
func be16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }

// skip returns what was captured of b beyond its first n bytes.
func skip(b []byte, n int) []byte { return b[min(n, len(b)):] }

// copy4 copies four bytes, and compiles to a plain move.
func copy4(to, from []byte) { binary.NativeEndian.PutUint32(to, binary.NativeEndian.Uint32(from)) }
