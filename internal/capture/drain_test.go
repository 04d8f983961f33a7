package capture_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/capture"
	"flowprobe/internal/flowcache"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
	"flowprobe/internal/sink"
)

// lineRate is how many minimal frames 10 Gbit/s carry in a second.
const lineRate = 14_880_952

var backEnds = []struct {
	name string
	fill func(testing.TB, int, capture.Arrival) *capture.Source
	slot int // the bytes that a minimal frame takes in the ring
}{
	{"afpacket", capture.FilledTpacket, capture.TpacketSlot},
	{"ebpf", capture.FilledBlocks, capture.SampleSlot},
}

// arrivals returns minimal frames at line rate, each of the flow that pick names.
func arrivals(pick func(i int) int) capture.Arrival {
	frame := traffic.Ether(traffic.IP("10.0.0.0", "10.0.0.1"), traffic.UDP(1, 9), traffic.Payload(18))
	return func(i int) ([]byte, int64) {
		binary.BigEndian.PutUint32(frame[26:], uint32(pick(i))*2654435761)
		return frame, int64(i) * 1e9 / lineRate
	}
}

// spreadOver returns arrivals that open each flow in turn, and then pick among the flows at random.
func spreadOver(flows int) capture.Arrival {
	r := rand.New(rand.NewPCG(1, 2))
	return arrivals(func(i int) int {
		if i < flows {
			return i
		}
		return r.IntN(flows)
	})
}

// timedSource ends a source when its ring is empty, and times the reads.
type timedSource struct {
	*capture.Source
	began      time.Time
	latest     time.Duration // the time of the latest read, since began
	longestGap time.Duration // between two reads
	frames     int           // read so far
	opening    int           // the number of frames before gaps and lags count
	backlog    time.Duration // the most that the reader fell behind line rate
	leastLag   time.Duration
}

func (t *timedSource) Read(frames []packet.Frame, _ bool) (int, error) {
	now := time.Since(t.began)
	// A worker cannot get ahead of the wire, so the lag counts from its best moment.
	lag := now - time.Duration(t.frames)*time.Second/lineRate
	if t.frames <= t.opening+len(frames) {
		t.latest = now
		t.leastLag = lag
	}
	t.leastLag = min(t.leastLag, lag)
	t.longestGap = max(t.longestGap, now-t.latest)
	t.backlog = max(t.backlog, lag-t.leastLag)
	t.latest = now
	n, err := t.Source.Read(frames, false)
	t.frames += n
	if n == 0 {
		return 0, io.EOF
	}
	return n, err
}

// outcome is what came of draining a ring.
type outcome struct {
	timedSource
	sealed time.Duration // when the last file was signed
	report sink.Report
}

// drain runs a live worker on a ring of n frames, into a directory of signed files.
func drain(tb testing.TB, source *capture.Source, n int, cache flowcache.Config, rotate time.Duration) (o outcome) {
	spec, _, err := identity.InDir(tb.TempDir(), time.Now())
	Must(tb, err)
	signer, err := identity.Load(spec.KeyPath, spec.CertPath, time.Now())
	Must(tb, err)
	files := archive.Config{Dir: tb.TempDir(), Signer: func() *cms.Identity { return signer }}
	directory, err := sink.NewDirectory(files,
		sink.Rotation{Every: rotate, Size: 1 << 30}, sink.FileConfig{Live: true, SyncEvery: 5 * time.Second})
	Must(tb, err)
	slog.SetLogLoggerLevel(slog.LevelWarn)
	o.Source = source
	o.opening = cache.MaxFlows
	cache.ActiveTimeout = time.Minute
	cfg := meter.Config{
		Decode: packet.Config{Decap: packet.AllTunnels}, Cache: cache, Live: true, QueueRecords: 128 << 10,
	}
	m, err := meter.New(cfg, []meter.Source{&o.timedSource})
	Must(tb, err)
	defer m.Close()
	o.began = time.Now()
	_, err = m.Run(tb.Context(), []meter.Sink{directory})
	Must(tb, err)
	o.sealed = time.Since(o.began)
	o.report = directory.Report()
	Equal(tb, "packets written or reported lost", o.report.Delivered.Packets+o.report.Lost.Packets, uint64(n))
	return o
}

func TestFullRingIsDrainedIntoSignedFiles(t *testing.T) {
	const frames, flows = 20_000, 500
	for _, backEnd := range backEnds {
		cache := flowcache.Config{MaxFlows: flows, IdleTimeout: time.Minute}
		o := drain(t, backEnd.fill(t, frames, spreadOver(flows)), frames, cache, time.Hour)
		Equal(t, backEnd.name+" records", o.report.Delivered.Records, flows)
		Equal(t, backEnd.name+" octets", o.report.Delivered.Octets, frames*46)
	}
}

// BenchmarkDrain meters two seconds of line rate. Run it with -benchtime 1x.
func BenchmarkDrain(b *testing.B) {
	const n = 2 * lineRate
	for _, backEnd := range backEnds {
		for _, flows := range []int{100_000, 1_000_000, 10_000_000} {
			b.Run(fmt.Sprint(backEnd.name, "/", flows), func(b *testing.B) {
				cache := flowcache.Config{MaxFlows: max(flows, 1_000_000), IdleTimeout: 15 * time.Second}
				o := drain(b, backEnd.fill(b, n, spreadOver(flows)), n, cache, 5*time.Minute)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(n/o.latest.Seconds()/1e6, "Mpps-to-empty")
				b.ReportMetric(n/o.sealed.Seconds()/1e6, "Mpps-to-signed")
				b.ReportMetric(float64(o.report.Lost.Records), "records-lost")
			})
		}
	}
}

// BenchmarkPause opens a million flows at once and lets them expire together,
// while a thousand others go on at line rate and files rotate twice a second.
// It times what follows the opening.
func BenchmarkPause(b *testing.B) {
	const (
		n     = 2 * lineRate
		flows = 1_000_000
	)
	for _, backEnd := range backEnds {
		b.Run(backEnd.name, func(b *testing.B) {
			source := backEnd.fill(b, n, arrivals(func(i int) int {
				if i < flows {
					return i
				}
				return i % 1000
			}))
			o := drain(b, source, n, flowcache.Config{MaxFlows: flows, IdleTimeout: time.Second / 2}, time.Second/2)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(o.longestGap.Seconds()*1e3, "ms-longest-pause")
			b.ReportMetric(o.backlog.Seconds()*1e3, "ms-behind")
			b.ReportMetric(float64(capture.DefaultRingSize/backEnd.slot)/lineRate*1e3, "ms-in-ring")
			b.ReportMetric(float64(o.report.Lost.Records), "records-lost")
		})
	}
}
