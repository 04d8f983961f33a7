package flowcache

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

const second = int64(time.Second)

// rig is a cache whose records are kept.
type rig struct {
	*Cache
	packer  *flow.Interner
	batches []*flow.Batch
}

func newRig(t testing.TB, cfg Config) *rig {
	r := &rig{packer: flow.NewInterner()}
	var err error
	r.Cache, err = New(cfg, r.packer.Encapsulations, func(b *flow.Batch) {
		kept := &flow.Batch{}
		kept.CopyFrom(b)
		r.batches = append(r.batches, kept)
	})
	Must(t, err)
	t.Cleanup(r.Close)
	return r
}

var briefs flow.Descriptors

func (r *rig) Update(packets []flow.Packet) {
	for chunk := range slices.Chunk(packets, flow.MaxDescriptors) {
		for i := range chunk {
			r.packer.Pack(&chunk[i], &briefs, i)
		}
		briefs.Len = len(chunk)
		r.Cache.Update(&briefs)
	}
}

// useUpContexts leaves no number for any further one.
func (r *rig) useUpContexts() {
	for i := range uint32(flow.MaxEncapsulations) {
		r.packer.Number(flow.Inbound(1000+i), &flow.Extra{})
	}
}

func (r *rig) records(yield func(*flow.Batch, *flow.Record) bool) {
	for _, b := range r.batches {
		for i := range b.Records {
			if !yield(b, &b.Records[i]) {
				return
			}
		}
	}
}

var usual = Config{MaxFlows: 100, ActiveTimeout: time.Minute, IdleTimeout: 15 * time.Second}

func packetOf(src, dst uint16, at int64, flags uint8) flow.Packet {
	var p flow.Packet
	p.Tuple = flow.Tuple{Version: 4, Protocol: flow.TCP, SrcPort: src, DstPort: dst}
	p.Observation = flow.Observation{Time: at, Octets: 40, Count: 1, TCPFlags: flags, TTL: 64}
	return p
}

// play meters a script of packets such as "0.5>FA": the second, the direction
// and the flags. It returns each record's source port, packets and reason.
func play(t *testing.T, cfg Config, script string) string {
	r := newRig(t, cfg)
	var now int64
	for step := range strings.FieldsSeq(script) {
		var at float64
		var rest string
		_, err := fmt.Sscanf(step, "%f%s", &at, &rest)
		Must(t, err)
		for ; now < int64(at*1e9); now += second / 10 {
			r.Sweep(now)
		}
		p := packetOf(1, 2, int64(at*1e9), 0)
		for bit, letter := range "FSRPA" {
			if strings.ContainsRune(rest, letter) {
				p.TCPFlags |= 1 << bit
			}
		}
		if rest[0] == '<' {
			p.Key = p.Reverse()
		}
		r.Update([]flow.Packet{p})
	}
	r.Drain(now)
	var out []string
	for b, record := range r.records {
		packets := fmt.Sprint(record.Packets)
		if record.Biflow {
			packets += fmt.Sprint("+", b.Reverse[record.ReverseAt].Packets)
		}
		out = append(out, fmt.Sprintf("%d:%s %v", record.SrcPort, packets, record.Reason))
	}
	slices.Sort(out)
	return strings.Join(out, ", ")
}

func TestFlowsEndForTheRightReason(t *testing.T) {
	for script, want := range map[string]string{
		"0>A 14>A":                            "1:2 end of run",
		"0>A 15>A":                            "1:1 end of run, 1:1 idle timeout",
		"100>A 99>A 50>A":                     "1:1 idle timeout, 1:2 idle timeout",
		"0>A 14>A 28>A 42>A 56>A 60>A 61>A":   "1:2 end of run, 1:5 active timeout",
		"0>S 0<SA 1>FA 1.1<FA 1.2>A":          "1:3 TCP end, 2:2 TCP end",
		"0>S 0<SA 1>FA 1.1<A 9<FA 9.1>A":      "1:3 TCP end, 2:3 TCP end",
		"0>FA 0.1<A 9<FA 9.1>A":               "1:2 TCP end, 2:2 TCP end",
		"0>S 0<SA 1<R":                        "1:1 TCP end, 2:2 TCP end",
		"0>FA 0.1<FA 0.2>A 0.3>S 0.4<SA":      "1:1 end of run, 1:2 TCP end, 2:1 TCP end, 2:1 end of run",
		"0>A 1>FA 5>A":                        "1:1 end of run, 1:2 TCP end",
		"0>A 14>A 28>A 42>A 56>A 59.9>F 60>A": "1:7 TCP end",
	} {
		Equal(t, script, play(t, usual, script), want)
	}
}

func TestTheInitiatorIsTheSourceOfABiflow(t *testing.T) {
	cfg := usual
	cfg.Biflow = true
	for script, want := range map[string]string{
		"0<S 0>SA 1<A":                           "2:2+1 end of run",
		"0<SA 0>A":                               "1:1+1 end of run",
		"0<A":                                    "2:1 end of run",
		"0<S 10>A 20>A 30>A 40>A 50>A 60>A 61<A": "2:1+1 end of run, 2:1+5 active timeout",
		"0<S 10>A 20>A 30>A 40>A 50>A 60>A":      "2:0+1 end of run, 2:1+5 active timeout",
		"0>S 0<SA 1>FA 9<FA 9.1>A 9.2<S":         "1:3+2 TCP end, 2:1 end of run",
		"0>A 1<A 20<A":                           "1:1+1 idle timeout, 2:1 end of run",
	} {
		Equal(t, script, play(t, cfg, script), want)
	}
}

func TestBiflowsLoseNoCount(t *testing.T) {
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 3))
		cfg := randomConfig(random, 1+random.IntN(300))
		cfg.Biflow = true
		r, balance := newRig(t, cfg), map[identity]uint64{}
		feed(t, r, random, true, func(p *flow.Packet) { balance[identity{p.Key, p.Deep}] += uint64(p.Octets) })
		for b, record := range r.records {
			id := identityOf(b, record)
			balance[id] -= record.Octets
			id.Key = id.Reverse()
			if record.Biflow {
				balance[id] -= b.Reverse[record.ReverseAt].Octets
			}
		}
		Equal(t, fmt.Sprint("seed ", seed, ": octets missing"), slices.Max(slices.Collect(maps.Values(balance))), 0)
	}
}

func TestSweepFindsEveryIdleFlowWithinItsPeriod(t *testing.T) {
	r := newRig(t, Config{MaxFlows: 50000, ActiveTimeout: time.Minute, IdleTimeout: time.Second})
	for port := range uint16(50000) {
		r.Update([]flow.Packet{packetOf(port, 0, 0, 0)})
	}
	for now := int64(0); now <= second+sweepPeriod; now += second / 20 {
		for r.Sweep(now) {
		}
		if now < second {
			Equal(t, "flows before the timeout", r.Len(), 50000)
		}
	}
	Equal(t, "flows after it", r.Len(), 0)
}

// identity is a flow key with its whole label stack.
type identity struct {
	flow.Key
	deep flow.DeepLabels
}

func merge(sum, c flow.Counters) flow.Counters {
	if sum.Packets == 0 {
		return c
	}
	sum.Packets, sum.Octets, sum.TCPFlags = sum.Packets+c.Packets, sum.Octets+c.Octets, sum.TCPFlags|c.TCPFlags
	sum.Start, sum.End = min(sum.Start, c.Start), max(sum.End, c.End)
	sum.MinTTL, sum.MaxTTL = min(sum.MinTTL, c.MinTTL), max(sum.MaxTTL, c.MaxTTL)
	return sum
}

func countersOf(p *flow.Packet) flow.Counters {
	return flow.Counters{Packets: 1, Octets: uint64(p.Octets), Start: p.Time, End: p.Time, TCPFlags: p.TCPFlags, MinTTL: p.TTL, MaxTTL: p.TTL}
}

// feed meters random traffic. If rough, it has TCP endings and a clock that steps back.
func feed(t *testing.T, r *rig, random *rand.Rand, rough bool, each func(*flow.Packet)) {
	ports, pace, now := 1+random.UintN(30), 1+random.Int64N(second/20), 1000*second
	if pace%3 == 0 {
		r.useUpContexts()
	}
	for range 100 {
		batch := make([]flow.Packet, 1+random.IntN(150))
		for i := range batch {
			now += random.Int64N(pace)
			p := packetOf(uint16(random.UintN(ports)), uint16(random.UintN(ports)), now, flow.ACK)
			p.Octets, p.TTL = random.Uint32(), uint8(random.Uint32())
			if random.IntN(4) == 0 {
				p.Version, p.Src[15], p.Dst[15] = 6, byte(random.IntN(2)), byte(random.IntN(2))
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
	if pace%2 == 0 && (r.Len() > 0 || slices.ContainsFunc(slices.Concat(r.index, r.byTuple), func(b bucket) bool { return b.tags != 0 })) {
		t.Fatalf("%d flows, or their traces in an index, are left after every timeout", r.Len())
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
	return Config{MaxFlows: maxFlows, ActiveTimeout: time.Duration(1 + random.Int64N(20*second)), IdleTimeout: time.Duration(1 + random.Int64N(10*second))}
}

func TestTotalsEqualAPlainMapsUnderTimeoutsAndEviction(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 1))
		cfg := randomConfig(random, 1+random.IntN(300))
		r, want, got := newRig(t, cfg), map[identity]flow.Counters{}, map[identity]flow.Counters{}
		feed(t, r, random, true, func(p *flow.Packet) {
			want[identity{p.Key, p.Deep}] = merge(want[identity{p.Key, p.Deep}], countersOf(p))
			if r.Len() > cfg.MaxFlows {
				t.Fatalf("seed %d: %d flows in a cache for %d", seed, r.Len(), cfg.MaxFlows)
			}
		})
		for b, record := range r.records {
			got[identityOf(b, record)] = merge(got[identityOf(b, record)], record.Counters)
		}
		if !maps.Equal(got, want) {
			t.Fatalf("seed %d: the totals of %d flows differ from the map's %d", seed, len(got), len(want))
		}
	}
}

func TestRecordsEqualAPlainMapsWhileThereIsRoom(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 2))
		cfg := randomConfig(random, 5000)
		r, want, got := newRig(t, cfg), map[identity][]flow.Counters{}, map[identity][]flow.Counters{}
		feed(t, r, random, false, func(p *flow.Packet) {
			id := identity{p.Key, p.Deep}
			list := want[id]
			if n := len(list); n == 0 || p.Time-list[n-1].End >= int64(cfg.IdleTimeout) || p.Time-list[n-1].Start >= int64(cfg.ActiveTimeout) {
				list = append(list, flow.Counters{})
			}
			list[len(list)-1] = merge(list[len(list)-1], countersOf(p))
			want[id] = list
		})
		for b, record := range r.records {
			got[identityOf(b, record)] = append(got[identityOf(b, record)], record.Counters)
		}
		if !maps.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("seed %d: the records differ from the map's", seed)
		}
	}
}

func TestHoldsExactlyMaxFlows(t *testing.T) {
	r := newRig(t, usual)
	for port := range uint16(usual.MaxFlows + 1) {
		Equal(t, "early exports", r.Ended()[flow.LackOfResources], 0)
		r.Update([]flow.Packet{packetOf(port, 0, 0, 0)})
	}
	Equal(t, "early exports", r.Ended()[flow.LackOfResources], 1)
}

func TestAFlowTakesAtMost200Bytes(t *testing.T) {
	cfg := usual
	cfg.MaxFlows = 10_000_000
	size := newRig(t, cfg).memory.Size() - newRig(t, usual).memory.Size() // without what every cache has
	if size > 200*cfg.MaxFlows {
		t.Errorf("%d bytes a flow", size/cfg.MaxFlows)
	}
}

func TestSkewMovesRecordsButNoTimeout(t *testing.T) {
	r := newRig(t, usual)
	r.Update([]flow.Packet{packetOf(1, 2, second, 0)})
	r.SetSkew(3600 * second)
	r.Sweep(2 * second)
	r.Update([]flow.Packet{packetOf(1, 2, 2*second, 0)})
	r.Drain(2 * second)
	got := r.batches[0].Records[0]
	Equal(t, "packets, start and end", [3]int64{int64(got.Packets), got.Start, got.End}, [3]int64{2, 3601 * second, 3602 * second})
}
