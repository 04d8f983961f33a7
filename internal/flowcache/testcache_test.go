package flowcache

// This file has what the tests share: a cache that keeps its records, and random traffic.

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

const second = int64(time.Second)

// testCache is a cache that takes full packets, and keeps a copy of every batch of records.
type testCache struct {
	*Cache
	interner *flow.Interner
	batches  []*flow.Batch
}

func newTestCache(t testing.TB, cfg Config) *testCache {
	r := &testCache{interner: flow.NewInterner()}
	var err error
	r.Cache, err = New(cfg, r.interner.Encapsulations, func(b *flow.Batch) {
		kept := &flow.Batch{}
		kept.CopyFrom(b)
		r.batches = append(r.batches, kept)
	})
	Must(t, err)
	t.Cleanup(r.Close)
	return r
}

var descriptors flow.Descriptors

func (r *testCache) Update(packets []flow.Packet) {
	for chunk := range slices.Chunk(packets, flow.MaxDescriptors) {
		for i := range chunk {
			r.interner.Pack(&chunk[i], &descriptors, i)
		}
		descriptors.Len = len(chunk)
		r.Cache.Update(&descriptors)
	}
}

// useUpEncapsulations takes all of the interner's numbers, so that any further encapsulation gets none.
func (r *testCache) useUpEncapsulations() {
	for i := range uint32(flow.MaxEncapsulations) {
		r.interner.Intern(flow.Inbound(1000+i), &flow.Extra{})
	}
}

// records yields every record that the cache has emitted, with its batch.
func (r *testCache) records(yield func(*flow.Batch, *flow.Record) bool) {
	for _, b := range r.batches {
		for i := range b.Records {
			if !yield(b, &b.Records[i]) {
				return
			}
		}
	}
}

var usualConfig = Config{MaxFlows: 100, ActiveTimeout: time.Minute, IdleTimeout: 15 * time.Second}

// packetOf returns a TCP packet between two ports, at a time in nanoseconds.
func packetOf(src, dst uint16, at int64, flags uint8) flow.Packet {
	var p flow.Packet
	p.Tuple = flow.Tuple{Version: 4, Protocol: flow.TCP, SrcPort: src, DstPort: dst}
	p.Observation = flow.Observation{Time: at, Octets: 40, Count: 1, TCPFlags: flags, TTL: 64}
	return p
}

// identity is a flow key with its whole label stack.
type identity struct {
	flow.Key
	deep flow.DeepLabels
}

// feed meters random traffic, and then drains the cache. It shows each packet to each first, which may change it.
// If rough is set, the traffic has TCP endings and a clock that steps back.
func feed(t *testing.T, r *testCache, random *rand.Rand, rough bool, each func(*flow.Packet)) {
	ports := 1 + random.UintN(30)
	pace := 1 + random.Int64N(second/20)
	now := 1000 * second
	if pace%3 == 0 {
		r.useUpEncapsulations()
	}
	for range 100 {
		batch := make([]flow.Packet, 1+random.IntN(150))
		for i := range batch {
			now += random.Int64N(pace)
			p := packetOf(uint16(random.UintN(ports)), uint16(random.UintN(ports)), now, flow.ACK)
			p.Octets, p.TTL = random.Uint32(), uint8(random.Uint32())
			if random.IntN(4) == 0 {
				p.Version = 6
				p.Src[15] = byte(random.IntN(2))
				p.Dst[15] = byte(random.IntN(2))
			}
			p.VLANCount = uint8(random.IntN(8) / 7)
			if rough && random.IntN(20) == 0 {
				p.TCPFlags, p.Time = uint8(random.Uint32()), now-random.Int64N(10*second)
			}
			for i := range random.IntN(5) / 4 * 5 {
				p.PushLabel(flow.LabelEntry{0, byte(random.IntN(2) * (i / 4)), 0})
			}
			batch[i] = p
			each(&batch[i])
		}
		r.Update(batch)
		r.Sweep(now)
	}
	// Half of the runs end by timeouts alone.
	for end := now + 15*second; pace%2 == 0 && now < end; now += second / 10 {
		for r.Sweep(now) {
		}
	}
	isUsed := func(b bucket) bool { return b.tags != 0 }
	if pace%2 == 0 && (r.Len() > 0 || slices.ContainsFunc(slices.Concat(r.index, r.byTuple), isUsed)) {
		t.Fatalf("%d flows, or their tags in an index, are left after every timeout", r.Len())
	}
	r.Drain(now)
}

func identityOf(b *flow.Batch, r *flow.Record) identity {
	if r.LabelCount > flow.TopLabels {
		return identity{r.Key, b.Deep[r.DeepAt]}
	}
	return identity{Key: r.Key}
}

func randomConfig(random *rand.Rand, maxFlows int) Config {
	return Config{
		MaxFlows:      maxFlows,
		ActiveTimeout: time.Duration(1 + random.Int64N(20*second)),
		IdleTimeout:   time.Duration(1 + random.Int64N(10*second)),
	}
}

// checkSameBatches fails the test at the first difference between the output of two caches.
func checkSameBatches(t *testing.T, what string, got, want []*flow.Batch) {
	t.Helper()
	Equal(t, what+": batches", len(got), len(want))
	for i := range min(len(got), len(want)) {
		if reflect.DeepEqual(got[i], want[i]) {
			continue
		}
		EqualSlices(t, what+": records", got[i].Records, want[i].Records)
		EqualSlices(t, what+": deep labels", got[i].Deep, want[i].Deep)
		EqualSlices(t, what+": reverse halves", got[i].Reverse, want[i].Reverse)
		EqualSlices(t, what+": egress interfaces", got[i].Egress, want[i].Egress)
		t.Fatalf("%s: batch %d differs", what, i)
	}
}
