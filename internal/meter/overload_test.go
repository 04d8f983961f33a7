package meter

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"flowprobe/internal/capture"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// floodedRing is a ring in which each frame is a new flow to one host. A batch stands for one block.
type floodedRing struct {
	frames  [packet.BatchSize][]byte
	given   int
	backlog capture.Backlog
}

func newFloodedRing() *floodedRing {
	s := &floodedRing{backlog: capture.Backlog{Room: 1000}}
	for i := range s.frames {
		s.frames[i] = Ether(IP("10.0.0.0", "192.0.2.2"), UDP(1, 2), Payload(20))
	}
	return s
}

func (s *floodedRing) Read(frames []packet.Frame, _ bool) (int, error) {
	for i := range frames {
		s.given++
		binary.BigEndian.PutUint32(s.frames[i][26:], uint32(s.given)*2654435761) // a scattered source address
		frames[i] = packet.Frame{Data: s.frames[i], Time: s.Now(), LinkType: packet.Ethernet}
	}
	s.backlog.Read++
	return len(frames), nil
}

func (s *floodedRing) Now() int64               { return 1e18 + int64(s.given)*1000 }
func (*floodedRing) Stop()                      {}
func (s *floodedRing) Backlog() capture.Backlog { return s.backlog }

// storeSink is a sink whose queue the test empties.
type storeSink struct {
	countingSink
	isFiles bool
}

func (s *storeSink) WritesFiles() bool { return s.isFiles }

// floodedWorker returns a worker for the test to step, its source, and its queue to the sink.
func floodedWorker(t *testing.T, cfg Config, sink Sink) (*worker, *floodedRing, *queue) {
	source := newFloodedRing()
	m, err := New(cfg, []Source{source})
	Must(t, err)
	t.Cleanup(m.Close)
	return m.workers[0], source, m.connect(sink, nil).queues[0]
}

// checkOccurred checks that a count is positive if wanted is set, and 0 otherwise.
func checkOccurred(t *testing.T, what string, count uint64, wanted bool) {
	t.Helper()
	if wanted {
		AtLeast(t, what, count, 1)
	} else {
		Equal(t, what, count, 0)
	}
}

func overloadConfig(aggregate bool) Config {
	cfg := testConfig(true)
	cfg.Aggregate = aggregate
	cfg.QueueRecords = 32 << 10
	cfg.Cache.MaxFlows = 200_000
	return cfg
}

func TestOnlyARingThatIsFillingLeadsToAggregation(t *testing.T) {
	const batches = 400
	for _, c := range []struct {
		name                    string
		first, growth           int // of the waiting blocks
		aggregate, isAggregated bool
	}{
		{"a ring that keeps filling", 200, 1, true, true},
		{"a ring that stays full", 1000, 0, true, true},
		{"with --overload drop", 1000, 0, false, false},
		{"a backlog of less than half", 90, 1, true, false},
		{"a backlog that falls below half at once", 504, -1, true, false},
	} {
		w, source, _ := floodedWorker(t, overloadConfig(c.aggregate), nil)
		for batch := range batches {
			source.backlog.Waiting = c.first + batch*c.growth
			Must(t, w.step())
		}
		aggregated := w.shard.cache.Guard().Counts.Packets[flood.Ring]
		checkOccurred(t, c.name+": aggregated packets", aggregated, c.isAggregated)
	}
}

func TestMetadataYieldsUntilTheRingIsNearlyEmpty(t *testing.T) {
	cfg := overloadConfig(false)
	cfg.Apps = app.All
	w, source, _ := floodedWorker(t, cfg, nil)
	var givenUp []uint64
	for _, waiting := range []int{100, 130, 100, 60, 100} {
		source.backlog.Waiting = waiting
		Must(t, w.step())
		givenUp = append(givenUp, w.shard.apps.Counts.GivenUp[app.Overload]/packet.BatchSize)
	}
	EqualSlices(t, "batches given up so far", givenUp, []uint64{0, 1, 2, 2, 2})
}

func TestSlowFilesLeadToAggregationAndASlowCollectorDoesNot(t *testing.T) {
	for _, maxFlows := range []int{2000, 1_000_000} { // records come from eviction, or from timeouts
		for _, isFiles := range []bool{true, false} {
			cfg := overloadConfig(true)
			cfg.Cache.MaxFlows, cfg.Cache.IdleTimeout = maxFlows, 100*time.Millisecond
			w, _, q := floodedWorker(t, cfg, &storeSink{isFiles: isFiles})
			for batch := range 10_000 {
				Must(t, w.step())
				if batch%80 == 0 && q.front() != nil { // a tenth of the flood's rate
					q.pop()
				}
			}
			what := fmt.Sprint(maxFlows, " flows, files ", isFiles)
			checkOccurred(t, what+": aggregated packets", w.shard.cache.Guard().Counts.Packets[flood.Queue], isFiles)
			checkOccurred(t, what+": lost records", q.overflow.Records, !isFiles)
		}
	}
}

func TestExpiryDoesNotWaitForFilesThatAreStuck(t *testing.T) {
	cfg := overloadConfig(false)
	cfg.Cache.MaxFlows, cfg.Cache.IdleTimeout = 1_000_000, time.Millisecond
	w, source, q := floodedWorker(t, cfg, &storeSink{isFiles: true})
	for range 1000 {
		Must(t, w.step())
	}
	now := source.Now()
	for _, c := range []struct {
		until  time.Duration
		isLost bool
	}{{1500 * time.Millisecond, false}, {6 * time.Second, true}} {
		for ; now < source.Now()+int64(c.until); now += 1e6 {
			w.idle(now)
		}
		checkOccurred(t, fmt.Sprint("lost records after ", c.until), q.overflow.Records, c.isLost)
	}
}

func TestAggregationDoesNotAllocate(t *testing.T) {
	w, source, _ := floodedWorker(t, overloadConfig(true), &storeSink{isFiles: true})
	source.backlog.Waiting = source.backlog.Room
	Equal(t, "allocations", testing.AllocsPerRun(1, func() {
		for range 6000 { // long enough for the rules to be made again
			Must(t, w.step())
		}
	}), 0)
	AtLeast(t, "aggregated packets", w.shard.cache.Guard().Counts.Total(), 1)
}

func TestExpiryWaitsTwoSecondsForAFilledRing(t *testing.T) {
	cfg := overloadConfig(false)
	cfg.Cache.MaxFlows, cfg.Cache.IdleTimeout = 3_000_000, time.Millisecond
	for waiting, want := range map[int]time.Duration{200: 0, 300: 2 * time.Second} {
		w, source, _ := floodedWorker(t, cfg, nil)
		began := source.Now()
		Must(t, w.step())
		source.backlog.Waiting = waiting
		for w.shard.cache.Ended()[flow.IdleTimeout] == 0 && w.shard.cache.Room() > 0 {
			Must(t, w.step())
		}
		got := time.Duration(source.Now() - began).Truncate(time.Second)
		Equal(t, fmt.Sprint("the first timeout, with ", waiting, " blocks waiting"), got, want)
	}
}

func TestMetadataYieldsInASmallRingOnlyOnceItIsHalfFull(t *testing.T) {
	cfg := overloadConfig(false)
	cfg.Apps = app.All
	w, source, _ := floodedWorker(t, cfg, nil)
	for waiting := range 12 {
		source.backlog = capture.Backlog{Waiting: waiting, Room: 15}
		Must(t, w.step())
		Equal(t, fmt.Sprint("it yields with ", waiting, " of 15 blocks waiting"), w.shard.apps.Yields, waiting > 7)
	}
}
