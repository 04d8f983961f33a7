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

// play meters a script of packets such as "0.5>FA": the second, the direction and the TCP flags. Packets go from
// port 1 to port 2, or back with "<". It returns each record's source port, packets and reason.
func play(t *testing.T, cfg Config, script string) string {
	r := newTestCache(t, cfg)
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
		Equal(t, script, play(t, usualConfig, script), want)
	}
}

func TestTheInitiatorIsTheSourceOfABiflow(t *testing.T) {
	cfg := usualConfig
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
		r := newTestCache(t, cfg)
		balance := map[identity]uint64{}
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
	r := newTestCache(t, Config{MaxFlows: 50000, ActiveTimeout: time.Minute, IdleTimeout: time.Second})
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

// merge returns the counters of a flow that has the packets of both sum and c.
func merge(sum, c flow.Counters) flow.Counters {
	if sum.Packets == 0 {
		return c
	}
	sum.Packets += c.Packets
	sum.Octets += c.Octets
	sum.TCPFlags |= c.TCPFlags
	sum.Start, sum.End = min(sum.Start, c.Start), max(sum.End, c.End)
	sum.MinTTL, sum.MaxTTL = min(sum.MinTTL, c.MinTTL), max(sum.MaxTTL, c.MaxTTL)
	return sum
}

func countersOf(p *flow.Packet) flow.Counters {
	return flow.Counters{
		Packets: 1, Octets: uint64(p.Octets), Start: p.Time, End: p.Time,
		TCPFlags: p.TCPFlags, MinTTL: p.TTL, MaxTTL: p.TTL,
	}
}

func TestTotalsMatchAReferenceMapUnderTimeoutsAndEviction(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 1))
		cfg := randomConfig(random, 1+random.IntN(300))
		r := newTestCache(t, cfg)
		want := map[identity]flow.Counters{}
		got := map[identity]flow.Counters{}
		feed(t, r, random, true, func(p *flow.Packet) {
			want[identity{p.Key, p.Deep}] = merge(want[identity{p.Key, p.Deep}], countersOf(p))
			if r.Len() > cfg.MaxFlows {
				t.Fatalf("seed %d: %d flows in a cache for %d", seed, r.Len(), cfg.MaxFlows)
			}
		})
		for b, record := range r.records {
			got[identityOf(b, record)] = merge(got[identityOf(b, record)], record.Counters)
		}
		Equal(t, fmt.Sprint("seed ", seed, ": flows"), len(got), len(want))
		for id := range want {
			if got[id] != want[id] {
				t.Fatalf("seed %d: totals of %+v:\n got %+v\nwant %+v", seed, id, got[id], want[id])
			}
		}
	}
}

func TestRecordsMatchAReferenceMapWhileThereIsRoom(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 2))
		cfg := randomConfig(random, 5000)
		r := newTestCache(t, cfg)
		want := map[identity][]flow.Counters{}
		got := map[identity][]flow.Counters{}
		feed(t, r, random, false, func(p *flow.Packet) {
			id := identity{p.Key, p.Deep}
			list := want[id]
			hasEnded := func(c flow.Counters) bool {
				return p.Time-c.End >= int64(cfg.IdleTimeout) || p.Time-c.Start >= int64(cfg.ActiveTimeout)
			}
			if len(list) == 0 || hasEnded(list[len(list)-1]) {
				list = append(list, flow.Counters{})
			}
			list[len(list)-1] = merge(list[len(list)-1], countersOf(p))
			want[id] = list
		})
		for b, record := range r.records {
			got[identityOf(b, record)] = append(got[identityOf(b, record)], record.Counters)
		}
		Equal(t, fmt.Sprint("seed ", seed, ": flows"), len(got), len(want))
		for id := range want {
			if !slices.Equal(got[id], want[id]) {
				t.Fatalf("seed %d: records of %+v:\n got %+v\nwant %+v", seed, id, got[id], want[id])
			}
		}
	}
}

func TestHoldsExactlyMaxFlows(t *testing.T) {
	r := newTestCache(t, usualConfig)
	for port := range uint16(usualConfig.MaxFlows + 1) {
		Equal(t, "early exports", r.Ended()[flow.LackOfResources], 0)
		r.Update([]flow.Packet{packetOf(port, 0, 0, 0)})
	}
	Equal(t, "early exports", r.Ended()[flow.LackOfResources], 1)
}

func TestAFlowTakesAtMost200Bytes(t *testing.T) {
	cfg := usualConfig
	cfg.MaxFlows = 10_000_000
	fixedSize := newTestCache(t, usualConfig).memory.Size() // what every cache has
	AtMost(t, "bytes for all flows", newTestCache(t, cfg).memory.Size()-fixedSize, 200*cfg.MaxFlows)
}

func TestSkewMovesRecordsButNoTimeout(t *testing.T) {
	r := newTestCache(t, usualConfig)
	r.Update([]flow.Packet{packetOf(1, 2, second, 0)})
	r.SetSkew(3600 * second)
	r.Sweep(2 * second)
	r.Update([]flow.Packet{packetOf(1, 2, 2*second, 0)})
	r.Drain(2 * second)
	got := r.batches[0].Records[0]
	Equal(t, "packets", got.Packets, 2)
	Equal(t, "start", got.Start, 3601*second)
	Equal(t, "end", got.End, 3602*second)
}
