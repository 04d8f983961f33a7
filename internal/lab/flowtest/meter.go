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

// To4 and To6 are the IP headers of packets for the host that a netlab.Wire leads to.
var (
	To4 = traffic.IP("192.0.2.1", netlab.Target4)
	To6 = traffic.IP("2001:db8::1", netlab.Target6)
)

// NewFlows returns n UDP frames, each of a different flow. Frame i has the source port i, modulo 65,536.
func NewFlows(n int) (frames [][]byte) {
	for i := range n {
		frames = append(frames, traffic.Ether(To4, traffic.UDP(uint16(i), uint16(50000+i>>16))))
	}
	return frames
}

// CaptureOf returns a pcap file of frames that are step apart, from Epoch on.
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

// MeterInto meters a capture file's content into sinks, and returns the results of the run. Damage in the capture ends
// the test.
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

// FileConfig configures a sink for file input, in observation domain 1.
var FileConfig = sink.FileConfig{Records: flowipfix.Config{Domain: 1}}

// MeterFile meters a capture into an unchained file, and returns its path. The file is signed unless id is nil.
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

// MeterDirectory meters a capture into the chain of store.Dir, with a file for each minute.
func MeterDirectory(t *testing.T, store archive.Config, capture []byte) {
	t.Helper()
	directory, err := sink.NewDirectory(store, sink.Rotation{Every: time.Minute, Size: 1 << 30}, FileConfig)
	Must(t, err)
	_, err = MeterInto(t, MeterConfig(), capture, directory)
	Must(t, err)
}

// Chain writes a chain of n files with one flow each, signed by id, and returns the new directory and its files.
func Chain(t *testing.T, id *cms.Identity, n int) (dir string, files []string) {
	t.Helper()
	dir = t.TempDir()
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id)}, CaptureOf(time.Minute, NewFlows(n)...))
	return dir, FlowFiles(t, dir)
}
