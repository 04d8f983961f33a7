package flowtest

import (
	"bytes"
	"errors"
	"path/filepath"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/capture/pcapfile"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flowcache"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/sink"
)

// Headers of packets for the host that a netlab.Wire leads to.
var (
	To4 = traffic.IP("192.0.2.1", netlab.Target4)
	To6 = traffic.IP("2001:db8::1", netlab.Target6)
)

// NewFlows returns frames that are each of another flow.
func NewFlows(n int) (frames [][]byte) {
	for i := range n {
		frames = append(frames, traffic.Ether(To4, traffic.UDP(uint16(i), uint16(50000+i>>16))))
	}
	return frames
}

// CaptureOf returns a capture of frames that are a step apart, from Epoch on.
func CaptureOf(step time.Duration, frames ...[]byte) []byte {
	return traffic.Pcap(traffic.Spaced(Epoch, step, frames...))
}

// MeterConfig returns the probe's defaults, with a smaller cache.
func MeterConfig() meter.Config {
	return meter.Config{
		Decode: packet.Config{Decap: packet.AllTunnels},
		Cache:  flowcache.Config{MaxFlows: 8192, ActiveTimeout: time.Minute, IdleTimeout: 15 * time.Second},
	}
}

// MeterInto meters a capture into sinks.
func MeterInto(t *testing.T, cfg meter.Config, capture []byte, sinks ...meter.Sink) (meter.Stats, error) {
	t.Helper()
	file := pcapfile.ReadStream(bytes.NewReader(capture))
	defer file.Close()
	m, err := meter.New(cfg, []meter.Source{file})
	Must(t, err)
	defer m.Close()
	stats, err := m.Run(t.Context(), sinks)
	Must(t, errors.Join(file.Damage()...))
	return stats, err
}

// FileConfig is that of a sink for a capture.
var FileConfig = sink.FileConfig{Records: flowipfix.Config{Domain: 1}}

// MeterFile meters a capture into a file of no chain, which id signs unless it is nil.
func MeterFile(t *testing.T, cfg meter.Config, capture []byte, id *cms.Identity) (string, meter.Stats) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "flows.ipfix")
	fileConfig := FileConfig
	fileConfig.Records.Metadata = cfg.Apps.Fields()
	file, err := sink.NewSingle(path, filewriter.Options{}, Signer(id), nil, fileConfig)
	Must(t, err)
	stats, err := MeterInto(t, cfg, capture, file)
	Must(t, err)
	return path, stats
}

// MeterDirectory meters a capture into a folder's chain, with a file for each minute.
func MeterDirectory(t *testing.T, store archive.Config, capture []byte) {
	t.Helper()
	folder, err := sink.NewDirectory(store, sink.Rotation{Every: time.Minute, Size: 1 << 30}, FileConfig)
	Must(t, err)
	_, err = MeterInto(t, MeterConfig(), capture, folder)
	Must(t, err)
}

// Chain makes a folder of so many files with a flow each, and returns them.
func Chain(t *testing.T, id *cms.Identity, n int) (dir string, files []string) {
	t.Helper()
	dir = t.TempDir()
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id)}, CaptureOf(time.Minute, NewFlows(n)...))
	return dir, FlowFiles(t, dir)
}
