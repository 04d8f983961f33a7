package meter

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// endlessSource yields frames of ever new flows, a millisecond apart, until it has
// given limit of them or is stopped.
type endlessSource struct {
	limit, given int
	frames       [packet.BatchSize][]byte
	stopped      atomic.Bool
	outbound     bool
	onEnd        func()
}

func newEndlessSource(limit int) *endlessSource {
	s := &endlessSource{limit: limit, onEnd: func() {}}
	kinds := [][]byte{
		Ether(IP("192.0.2.1", "192.0.2.2"), UDP(1, 2), Payload(20)),
		Ether(IP("192.0.2.1", "192.0.2.2"), TCP(1, 2, flow.RST, 0)),
		Ether(VLAN(5), IP("2001:db8::1", "2001:db8::2"), ICMPv6(128, 0)),
		Ether(IP("192.0.2.1", "192.0.2.2"), VXLAN(1), MACs(3, 4), IP("2001:db8::1", "2001:db8::2"), UDP(1, 2)),
		Ether(Header("192.0.2.1", "192.0.2.2").Fragments(16, UDP(1, 2), Payload(40))[1]),
		Ether(MPLS(1, 2, 3, 4, 5), IP("192.0.2.1", "192.0.2.2"), UDP(1, 2)),
	}
	for i := range s.frames {
		s.frames[i] = kinds[i%len(kinds)]
	}
	return s
}

func (s *endlessSource) Read(frames []packet.Frame, _ bool) (int, error) {
	if s.given >= s.limit || s.stopped.Load() {
		s.onEnd()
		return 0, io.EOF
	}
	for i := range frames {
		s.given++
		frames[i] = packet.Frame{
			Data: s.frames[i], Time: s.Now(), Interface: uint32(s.given), LinkType: packet.Ethernet,
			Outbound: s.outbound && i%3 == 0,
		}
	}
	return len(frames), nil
}

func (s *endlessSource) Now() int64 { return int64(s.given) * 1e6 }
func (s *endlessSource) Stop()      { s.stopped.Store(true) }

// countingSink sums up the records that it gets. Each Write returns the result of write.
type countingSink struct {
	write func() error
	got   flow.Tally
	final Progress
}

func (c *countingSink) Write(b *flow.Batch, _ *Progress) error {
	c.got.Add(b.Total())
	return c.write()
}

func (c *countingSink) Close(p *Progress) error {
	c.final = *p
	return nil
}

func testConfig(live bool) Config {
	cache := flowcache.Config{MaxFlows: 2000, ActiveTimeout: time.Minute, IdleTimeout: time.Second}
	return Config{Decode: packet.Config{Decap: packet.AllTunnels}, Cache: cache, Live: live, QueueRecords: 4096}
}

func newMeter(t *testing.T, live bool, sources ...Source) *Meter {
	m, err := New(testConfig(live), sources)
	Must(t, err)
	t.Cleanup(m.Close)
	return m
}

func TestFileInputWaitsForEverySink(t *testing.T) {
	slow := &countingSink{write: func() error { time.Sleep(50 * time.Microsecond); return nil }}
	fast := &countingSink{write: func() error { return nil }}
	m := newMeter(t, false, newEndlessSource(6400), newEndlessSource(6400))
	stats, err := m.Run(t.Context(), []Sink{slow, fast})
	Must(t, err)
	Equal(t, "frames", stats.Received, 12800)
	for _, sink := range []*countingSink{slow, fast} {
		Equal(t, "packets", sink.got.Packets, 12800)
		Equal(t, "stats at the end", sink.final.Stats, stats)
	}
}

func TestLiveCaptureCountsWhatAStuckSinkLoses(t *testing.T) {
	source := newEndlessSource(64000)
	released := make(chan struct{})
	source.onEnd = func() { close(released) }
	stuck := &countingSink{write: func() error { <-released; return nil }}
	stats, err := newMeter(t, true, source).Run(t.Context(), []Sink{stuck})
	Must(t, err)
	AtLeast(t, "lost records", stuck.final.Overflow.Records, 1)
	stuck.got.Add(stuck.final.Overflow)
	Equal(t, "records", stuck.got.Records, stats.Records())
	Equal(t, "packets", stuck.got.Packets, 64000)
}

func TestAFailedSinkEndsTheRun(t *testing.T) {
	broken := errors.New("broken")
	for cores := range 3 {
		sink := &countingSink{write: func() error { return broken }}
		_, err := newFileMeter(t, cores, newEndlessSource(1<<60)).Run(t.Context(), []Sink{sink})
		if !errors.Is(err, broken) {
			t.Errorf("on %d cores: got error %v, want %v", cores, err, broken)
		}
	}
}

func newFileMeter(t *testing.T, cores int, source Source) *Meter {
	cfg := testConfig(false)
	cfg.Cores = cores
	m, err := New(cfg, []Source{source})
	Must(t, err)
	t.Cleanup(m.Close)
	return m
}

// transcript is a sink that hashes all that it is told.
type transcript struct{ hash.Hash }

func (s transcript) Write(b *flow.Batch, p *Progress) error {
	for _, r := range b.Records {
		_, _ = fmt.Fprint(s.Hash, r.SrcPort, r.Ingress, r.Packets, r.End, r.Reason)
	}
	return s.Close(p)
}

func (s transcript) Close(p *Progress) error {
	_, err := fmt.Fprint(s.Hash, p.Now, p.Stats)
	return err
}

// jumpingSource skips a minute now and then.
type jumpingSource struct{ *endlessSource }

func (s jumpingSource) Read(frames []packet.Frame, wait bool) (int, error) {
	n, err := s.endlessSource.Read(frames, wait)
	for i := range frames[:n] {
		frames[i].Time += frames[i].Time / 20e9 * 60e9
	}
	return n, err
}

func TestSinksAreToldTheSameOnAnyNumberOfCores(t *testing.T) {
	var told []string
	for cores := range 3 {
		source := newEndlessSource(100_000)
		sink := transcript{sha256.New()}
		source.outbound = true
		_, err := newFileMeter(t, cores, jumpingSource{source}).Run(t.Context(), []Sink{sink})
		Must(t, err)
		told = append(told, fmt.Sprintf("%x", sink.Sum(nil)))
	}
	EqualSlices(t, "transcripts", told, slices.Repeat(told[:1], len(told)))
}

func TestCancellingExportsEveryOpenFlow(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	sink := &countingSink{write: func() error { cancel(); return nil }}
	stats, err := newMeter(t, false, newEndlessSource(1<<60)).Run(ctx, []Sink{sink})
	Must(t, err)
	Equal(t, "packets", sink.got.Packets, stats.Received)
}

func TestThePacketPathDoesNotAllocate(t *testing.T) {
	everything, err := filter.Compile("not port 7 or vlan 5 or net 192.0.2.0/24")
	Must(t, err)
	cfg := testConfig(true)
	checkNoAllocations(t, cfg)
	cfg.Cache.Biflow = true
	cfg.Decode.Dedup = time.Microsecond
	cfg.Decode.Filter = everything
	cfg.Decode.Sample = 2
	checkNoAllocations(t, cfg)
	cfg.Apps = app.All
	checkNoAllocations(t, cfg)
}

func TestThePipelineDoesNotAllocate(t *testing.T) {
	w := newFileMeter(t, 2, newEndlessSource(1<<60)).workers[0]
	var running sync.WaitGroup
	running.Go(func() { w.pipeline.run(w.shard) })
	Equal(t, "allocations, in a hundred steps", testing.AllocsPerRun(20, func() {
		for range 100 {
			Must(t, w.step())
		}
	}), 0)
	w.submit(drain)
	running.Wait()
}

// checkNoAllocations runs a worker on the test's goroutine, and empties its queue in place of a dispatcher.
func checkNoAllocations(t *testing.T, cfg Config) {
	source := newEndlessSource(1 << 60)
	source.outbound = true
	m, err := New(cfg, []Source{source})
	Must(t, err)
	defer m.Close()
	q := m.connect(nil, nil).queues[0]
	w := m.workers[0]
	Equal(t, "allocations", testing.AllocsPerRun(1, func() {
		for range 1000 {
			Must(t, w.step())
			for q.front() != nil {
				q.pop()
			}
		}
	}), 0)
}

// trickleSource yields a burst of flows, and then a frame whenever it is waited for.
type trickleSource struct {
	*endlessSource
	now int64
}

func (s *trickleSource) Read(frames []packet.Frame, wait bool) (int, error) {
	switch {
	case s.given < 100_000:
	case !wait:
		return 0, nil
	default:
		frames, s.now = frames[:1], s.now+FlushInterval
	}
	n, err := s.endlessSource.Read(frames, wait)
	for i := range n {
		frames[i].Time = s.now
	}
	return n, err
}

func (s *trickleSource) Now() int64 { return s.now }

func TestATrickleOfFramesDoesNotStarveExpiry(t *testing.T) {
	cfg := testConfig(true)
	source := &trickleSource{endlessSource: newEndlessSource(1 << 60)}
	cfg.Cache.MaxFlows = 200_000
	m, err := New(cfg, []Source{source})
	Must(t, err)
	defer m.Close()
	for source.now < int64(cfg.Cache.IdleTimeout+1500*time.Millisecond) {
		Must(t, m.workers[0].step())
	}
	AtMost(t, "flows left, all of the trickle", m.workers[0].shard.cache.Len(), 29)
}
