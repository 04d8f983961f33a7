package source_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/source"
)

func TestIPFIXIsExtractedFromFragmentsAndStreams(t *testing.T) {
	flows, _ := MeterFile(t, MeterConfig(), CaptureOf(time.Millisecond, NewFlows(100)...), nil)
	captured := func(frames ...[]byte) string { return Write(t, "export.pcap", CaptureOf(time.Millisecond, frames...)) }
	var frames [][]byte
	for _, m := range Messages(t, string(Read(t, flows))) {
		fragments := Header("192.0.2.1", "192.0.2.2").Fragments(1400, UDP(1, 4739), Raw(0, 0, m...))
		for _, fragment := range slices.Backward(fragments) {
			frames = append(frames, Ether(fragment))
		}
	}
	Equal(t, "over UDP", Without(Dump(t, captured(frames...))), Without(Dump(t, flows)))
	frames = nil
	for i, piece := range slices.Collect(slices.Chunk(Read(t, flows), 1000)) {
		frames = append(frames, Ether(To6, TCP(1, 4739, flow.ACK, uint32(i*1000)-3000), Raw(0, 0, piece...)))
	}
	frames[2], frames[4] = frames[4], frames[2]
	Equal(t, "over TCP", Without(Dump(t, captured(append(frames, frames[1])...))), Without(Dump(t, flows)))
	Fails(t, new(source.Source).Read(captured(NewFlows(1)...)), "holds no IPFIX or NetFlow")
}

func TestColumnsAreThoseOfAllFilesAndAPipeIsStillRead(t *testing.T) {
	plain, _ := MeterFile(t, MeterConfig(), CaptureOf(0, Ether(To4, UDP(1, 2))), nil)
	tagged, _ := MeterFile(t, MeterConfig(), CaptureOf(0, Ether(VLAN(5), To6, UDP(1, 2))), nil)
	r, w, err := os.Pipe()
	Must(t, err)
	_, err = w.Write(Read(t, tagged))
	Must(t, errors.Join(err, w.Close()))
	batch := source.Batch{Source: &source.Source{}, Files: []string{plain, fmt.Sprint("/proc/self/fd/", r.Fd())}}
	defer batch.Close()
	keys, err := batch.Columns(false)
	Must(t, errors.Join(err, r.Close()))
	Contains(t, strings.Join(source.Keys(keys), " "), "sourceIPv4Address", "sourceIPv6Address", "vlanId")
	Equal(t, "has the options' columns", slices.Contains(source.Keys(keys), "samplingInterval"), false)
	flows := 0
	Must(t, batch.Read(func(r *ipfix.Record, _ view.Lazy) error {
		if !r.Template.IsOptions() {
			flows++
		}
		return nil
	}))
	Equal(t, "flows", flows, 2)
}

func TestABatchGoesOnPastAFileThatFails(t *testing.T) {
	whole, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(100)...), nil)
	cut := Write(t, "cut.ipfix", Read(t, whole)[:3000])
	batch, flows := source.Batch{Source: &source.Source{}, Files: []string{"nosuch.ipfix", cut, whole}}, 0
	Fails(t, batch.Read(func(*ipfix.Record, view.Lazy) error { flows++; return nil }), "read nosuch.ipfix: no such file")
	Equal(t, "damaged, and more than one file's records", [2]bool{batch.Damaged(), flows > 120}, [2]bool{true, true})
}
