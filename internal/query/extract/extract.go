// Package extract finds IPFIX and NetFlow exports in a packet capture, on any port, and decodes their records.
// It reassembles IP fragments and TCP streams.
package extract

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

// maxExports is the most transport sessions that are read from one capture. Further ones are reported as damage.
const maxExports = 1024

const (
	udpHeaderLength    = 8
	minTCPHeaderLength = 20
)

// Config says where the records of a capture go. Each function must be set.
type Config struct {
	// Elements are known besides IANA's. It may be nil.
	Elements *ipfix.Model
	// NewSession is called for each export that is found, and returns the function that gets the export's records.
	NewSession func() (onRecord func(*ipfix.Record))
	// OnDamage is told what had to be skipped. Reading goes on.
	OnDamage func(error)
	// StopCause is asked between batches of packets. Reading ends once it returns an error.
	StopCause func() error
	// NoReadAhead has the content read on the caller's goroutine, and only once all packets so far are decoded.
	NoReadAhead bool
}

// export is one transport session in a capture: one direction of a TCP connection, or the datagrams of a UDP flow.
type export struct {
	name       string // the two ends, for messages
	session    ipfix.Session
	translator netflow.Translator

	// Only for TCP:
	stream reassembly
	synced bool // stream.data starts at the start of a message
}

// extractor is the state of reading one capture.
type extractor struct {
	Config
	exports   map[flow.Tuple]*export
	fragments defragmenter
	ports     netflow.Ports
}

// Read decodes every export in an uncompressed pcap or pcapng file. It fails if the capture has none;
// otherwise it returns the StopCause.
func Read(content io.Reader, cfg Config) error {
	x := &extractor{Config: cfg, exports: map[flow.Tuple]*export{}}
	open := pcapfile.ReadStream
	if cfg.NoReadAhead {
		open = pcapfile.ReadInline
	}
	file := open(content)
	defer file.Close()
	decoder := packet.NewContentDecoder(packet.AllTunnels)
	var frames [packet.BatchSize]packet.Frame
	for x.StopCause() == nil {
		n, err := file.Read(frames[:], true)
		for i := range n {
			if payload, ok := decoder.Content(&frames[i]); ok {
				x.takePacket(&payload)
			}
		}
		if err != nil { // the file has ended; file.Damage tells if that was too early
			break
		}
	}
	x.endExports()
	for _, err := range file.Damage() {
		x.OnDamage(err)
	}
	if len(x.exports) == 0 {
		return errors.New("the capture holds no IPFIX or NetFlow (`probe run -r` meters its packets)")
	}
	return x.StopCause()
}

// endExports decodes what still waits behind gaps in TCP streams, and reports the data that is left over.
func (x *extractor) endExports() {
	byName := func(a, b *export) int { return strings.Compare(a.name, b.name) }
	for _, e := range slices.SortedFunc(maps.Values(x.exports), byName) {
		if len(e.stream.early) > 0 {
			e.skipGaps()
		}
		e.session.End()
		if len(e.stream.data) > 0 {
			e.session.OnProblem(errors.New("the stream ends in the middle of a message"))
		}
	}
}

// takePacket passes the payload of a UDP or TCP packet to its export. It ignores other packets.
func (x *extractor) takePacket(p *packet.Content) {
	transport, key := p.Data, p.Tuple
	if p.Offset > 0 || p.More {
		transport = x.fragments.add(p)
	}
	isUDP := key.Protocol == flow.UDP && len(transport) >= udpHeaderLength
	isTCP := key.Protocol == flow.TCP && len(transport) >= minTCPHeaderLength
	if !isUDP && !isTCP {
		return
	}
	// The ports come from the header, because p may be a later fragment, which has none.
	key.SrcPort = uint16(ipfix.Unsigned(transport[:2]))
	key.DstPort = uint16(ipfix.Unsigned(transport[2:4]))
	if isUDP {
		x.takeDatagram(key, transport[udpHeaderLength:])
		return
	}
	sequence := uint32(ipfix.Unsigned(transport[4:8]))
	if headerLength := int(transport[12]>>4) * 4; headerLength < len(transport) {
		x.takeSegment(key, sequence, transport[headerLength:])
	}
}

// exportOf returns the export that a packet belongs to, or nil. It begins a new one only if mayBegin is set.
func (x *extractor) exportOf(key flow.Tuple, mayBegin bool) *export {
	e := x.exports[key]
	if e != nil || !mayBegin {
		return e
	}
	from := netip.AddrPortFrom(key.SrcAddr(), key.SrcPort)
	to := netip.AddrPortFrom(key.DstAddr(), key.DstPort)
	e = &export{name: fmt.Sprint(from, " to ", to)}
	e.session = ipfix.Session{
		Model:         ipfix.Model{Base: x.Elements},
		ReducedLimits: true,
		Exporter:      key.SrcAddr().String(),
		OnRecord:      x.NewSession(),
		OnProblem:     func(err error) { x.OnDamage(fmt.Errorf("from %s: %w", e.name, err)) },
	}
	if len(x.exports) == maxExports {
		e.session.OnProblem(fmt.Errorf("the capture has more than %d exports", maxExports))
		return nil
	}
	x.exports[key] = e
	return e
}

// takeDatagram decodes the payload of a UDP datagram. One that is neither IPFIX nor NetFlow counts as damage only
// in a flow that is known to be an export.
func (x *extractor) takeDatagram(key flow.Tuple, payload []byte) {
	var err error
	isNetFlow := netflow.Is(payload)
	if isNetFlow {
		err = netflow.Check(payload)
	} else {
		payload, err = ipfix.CheckMessage(payload)
	}
	mayBegin := err == nil && hasContent(payload, isNetFlow)
	if mayBegin && isNetFlow {
		from := netip.AddrPortFrom(key.SrcAddr(), key.SrcPort)
		key.SrcPort = x.ports.First(from, payload).Port()
	}
	e := x.exportOf(key, mayBegin)
	switch {
	case e == nil:
	case err != nil:
		e.session.OnProblem(err)
	case isNetFlow:
		if err := e.translator.Translate(payload, e.session.Decode); err != nil {
			e.session.OnProblem(err)
		}
	default:
		if clean := ipfix.WithoutWithdrawals(payload); clean != nil {
			payload = clean
		}
		e.session.Decode(payload)
	}
}

// hasContent reports whether a well-formed message has more than a header and zeros. Other traffic can look like an
// empty message by chance, so such a message does not begin an export.
func hasContent(message []byte, isNetFlow bool) bool {
	if len(message) <= netflow.HeaderLength {
		return false
	}
	if isNetFlow && message[1] == netflow.V5 {
		return true
	}
	// These octets include the first set header, in IPFIX and in NetFlow v9.
	firstSet := message[ipfix.HeaderLength:min(netflow.HeaderLength+ipfix.SetHeaderLength, len(message))]
	return ipfix.Unsigned(firstSet) != 0
}
