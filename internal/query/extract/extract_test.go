package extract_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/extract"
)

func TestIPFIXIsExtractedFromFragmentsAndStreams(t *testing.T) {
	flowFile, _ := MeterFile(t, MeterConfig(), CaptureOf(time.Millisecond, NewFlows(100)...), nil)
	want := Without(Dump(t, flowFile))
	recordsIn := func(frames [][]byte) string {
		return Without(Dump(t, Write(t, "export.pcap", CaptureOf(time.Millisecond, frames...))))
	}

	var datagrams [][]byte
	for _, message := range Messages(t, string(Read(t, flowFile))) {
		fragments := Header("192.0.2.1", "192.0.2.2").Fragments(1400, UDP(1, 4739), Raw(0, 0, message...))
		for _, fragment := range slices.Backward(fragments) {
			datagrams = append(datagrams, Ether(fragment))
		}
	}
	Equal(t, "over UDP", recordsIn(datagrams), want)

	// The sequence number wraps around, two segments change places, and one is repeated.
	var segments [][]byte
	for i, piece := range slices.Collect(slices.Chunk(Read(t, flowFile), 1000)) {
		sequence := uint32(i*1000) - 3000
		segments = append(segments, Ether(To6, TCP(1, 4739, flow.ACK, sequence), Raw(0, 0, piece...)))
	}
	segments[2], segments[4] = segments[4], segments[2]
	Equal(t, "over TCP", recordsIn(append(segments, segments[1])), want)
}

// portsIn returns the first field of each record that is extracted from some frames, and the damage.
func portsIn(frames ...[]byte) (ports []uint64, damage, err error) {
	onRecord := func(r *ipfix.Record) { ports = append(ports, ipfix.Unsigned(r.Values[0])) }
	err = extract.Read(bytes.NewReader(CaptureOf(0, frames...)), extract.Config{
		NewSession: func() func(*ipfix.Record) { return onRecord },
		OnDamage:   func(err error) { damage = errors.Join(damage, err) },
		StopCause:  func() error { return nil },
	})
	return ports, damage, err
}

func TestAStreamGoesOnAfterASegmentThatTheCaptureLacks(t *testing.T) {
	segment := func(sequence uint32, port int) []byte {
		message := MessageOf(0, fmt.Sprintf("0002 000c 0100 0001 0007 0002  0100 0006 %04x", port))
		return Ether(To4, TCP(1, 4739, flow.ACK, sequence), Raw(0, 0, message...))
	}
	const length = 34 // of each message
	ports, damage, err := portsIn(segment(0, 1), segment(3*length, 4), segment(2*length, 3))
	Must(t, err)
	EqualSlices(t, "ports", ports, []uint64{1, 3, 4})
	Fails(t, damage, ":4739: the capture lacks a part of the stream")
}

func TestACaptureWithoutExportsIsRefused(t *testing.T) {
	emptyMessage := Ether(To4, UDP(1, 4739), Raw(0, 0, MessageOf(0, "")...))
	_, _, err := portsIn(append(NewFlows(1), emptyMessage)...)
	Fails(t, err, "holds no IPFIX or NetFlow")
}
