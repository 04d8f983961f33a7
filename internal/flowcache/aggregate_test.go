package flowcache

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	. "flowprobe/internal/lab/testenv"
)

// anyIn returns a random address of a prefix.
func anyIn(random *rand.Rand, prefix string) (address [16]byte, version uint8) {
	p := netip.MustParsePrefix(prefix)
	binary.LittleEndian.PutUint64(address[:], random.Uint64())
	binary.LittleEndian.PutUint64(address[8:], random.Uint64())
	copy(address[:p.Bits()/8], p.Addr().AsSlice())
	if p.Addr().Is4() {
		clear(address[4:])
		return address, 4
	}
	return address, 6
}

// attack describes a flood. A port of 0 is random.
type attack struct {
	from, to string
	port     uint16
}

func (a attack) packet(random *rand.Rand, at int64) flow.Packet {
	p := packetOf(uint16(1+random.IntN(0xffff)), a.port, at, flow.SYN)
	if a.port == 0 {
		p.DstPort = uint16(1 + random.IntN(0xffff))
	}
	p.Src, _ = anyIn(random, a.from)
	p.Dst, p.Version = anyIn(random, a.to)
	return p
}

// bystander returns a packet of one of many flows that have no host in common.
func bystander(number int, version uint8, at int64) flow.Packet {
	p := packetOf(50000, 22, at, flow.ACK)
	p.Version = version
	p.Src = [16]byte{byte(100 + number%100), byte(number / 100), 1, 1}
	p.Dst = [16]byte{byte(101 + number%97), byte(number / 97), 9, 9}
	return p
}

func isBystander(r *flow.Record) bool { return r.SrcPort == 50000 && r.DstPort == 22 }

// summary describes the aggregated records by the number of their keys and the lowest key, and counts their
// packets.
func (r *testCache) summary() (text string, packets uint64) {
	keys := map[string]bool{}
	for _, record := range r.records {
		if a := record.Aggregation; a != flow.Exact {
			packets += record.Packets
			keys[fmt.Sprintf("%v/%d:%d > %v/%d:%d", record.SrcAddr(), a.PrefixLength(flow.Source), record.SrcPort,
				record.DstAddr(), a.PrefixLength(flow.Destination), record.DstPort)] = true
		}
	}
	if len(keys) == 0 {
		return "none", 0
	}
	return fmt.Sprint(len(keys), " from ", slices.Min(slices.Collect(maps.Keys(keys)))), packets
}

var onOneHost = attack{"0.0.0.0/0", "192.0.2.7/32", 80}

// attacks has the summary that each flood should lead to.
var attacks = map[attack]string{
	{"0.0.0.0/0", "192.0.2.7/32", 80}:             "1 from 0.0.0.0/0:0 > 192.0.2.7/32:80",
	{"0.0.0.0/0", "192.0.2.0/24", 443}:            "256 from 0.0.0.0/0:0 > 192.0.2.0/32:443",
	{"0.0.0.0/0", "10.9.0.0/16", 443}:             "256 from 0.0.0.0/0:0 > 10.9.0.0/24:443",
	{"203.0.113.5/32", "192.0.2.7/32", 0}:         "1 from 203.0.113.5/32:0 > 0.0.0.0/0:0",
	{"203.0.113.5/32", "10.0.0.0/8", 23}:          "1 from 203.0.113.5/32:0 > 0.0.0.0/0:23",
	{"0.0.0.0/0", "0.0.0.0/0", 0}:                 "1 from 0.0.0.0/0:0 > 0.0.0.0/0:0",
	{"::/0", "2001:db8::7/128", 80}:               "1 from ::/0:0 > 2001:db8::7/128:80",
	{"::/0", "2001:db8:0:5::/64", 80}:             "1 from ::/0:0 > 2001:db8:0:5::/64:80",
	{"2001:db8::bad/128", "2001:db8:1::/48", 445}: "1 from 2001:db8::bad/128:0 > ::/0:445",
	{"::/0", "::/0", 0}:                           "1 from ::/0:0 > ::/0:0",
}

// A flood lasts two seconds, after a bystander's flow has begun. More bystanders begin during it, and after it.
func TestAFloodIsCountedUnderItsVictimOrItsScanner(t *testing.T) {
	const (
		frames         = 100_000
		apart          = 2 * second / frames
		bystanderEvery = 500
	)
	for a, want := range attacks {
		for _, cause := range []flood.Cause{flood.Ring, flood.Limit} {
			cfg := usualConfig
			random := rand.New(rand.NewPCG(1, 2))
			cfg.MaxFlows, cfg.Biflow = 20_000, a.port == 443
			if cause == flood.Limit {
				cfg.MaxNewFlows = 1000
			}
			r := newTestCache(t, cfg)
			version := a.packet(random, 0).Version
			packets := []flow.Packet{bystander(0, version, second)}
			for i := range frames {
				at := second + int64(i)*apart
				packets = append(packets, a.packet(random, at))
				if i%bystanderEvery == 0 {
					packets = append(packets, bystander(0, version, at), bystander(1+i/bystanderEvery, version, at))
				}
			}
			late := a.packet(random, 4*second)
			for chunk := range slices.Chunk(packets, maxBatch) {
				if cause == flood.Ring {
					r.Guard().Alert(cause)
				}
				r.Update(chunk)
			}
			r.Guard().Relax(cause)
			r.Update([]flow.Packet{late})
			r.Drain(4 * second)

			what := fmt.Sprint(a, " ", cause)
			got, aggregated := r.summary()
			Equal(t, what, got, want)
			Equal(t, what+": packets in the counts", r.Guard().Counts.Packets[cause], aggregated)
			AtLeast(t, what+": aggregated packets", aggregated, frames*9/10+1)
			var total, open, others uint64
			isNormalAgain := false
			for _, record := range r.records {
				total += record.Packets
				isNormalAgain = isNormalAgain || record.Key == late.Key
				if record.Key == packets[0].Key {
					open += record.Packets
				} else if isBystander(record) {
					others++
				}
			}
			Equal(t, what+": packets", total, uint64(len(packets)+1))
			Equal(t, what+": packets of the flow that was open", open, 1+frames/bystanderEvery)
			Equal(t, what+": a flow after the flood is exact", isNormalAgain, true)
			if !strings.HasSuffix(a.to, "/0") { // or else nothing tells them from the flood
				Equal(t, what+": exact bystanders", others, frames/bystanderEvery)
			}
		}
	}
}

func TestAnAlertSparesFewNewFlowsAmongManyPackets(t *testing.T) {
	cfg := usualConfig
	cfg.MaxFlows = 10_000
	r := newTestCache(t, cfg)
	random := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		r.Guard().Alert(flood.Ring)
		r.Update(slices.Repeat([]flow.Packet{onOneHost.packet(random, second)}, 20))
	}
	Equal(t, "flows", r.Len(), 3000)
}

func TestRulesOutlastAnAlertOnlyForAFloodOfEverNewFlows(t *testing.T) {
	const apart = 100 // nanoseconds
	for flows, wantLapses := range map[uint64]int{1 << 17: 8, 1 << 40: 3} {
		guard := flood.NewGuard(0)
		random := rand.New(rand.NewPCG(1, 2))
		lapses := 0
		for now := second; now < 2*second; now += apart {
			if !guard.IsWatching() {
				guard.Alert(flood.Ring)
				lapses++
			}
			number := random.Uint64N(flows)
			key := flow.ShortKey{Addresses: number<<32 | 7, Rest: flow.TransportBits(80, flow.TCP) | 1}
			guard.AddPackets(1)
			guard.Admit(key, nil, uint32(flow.Fold(number+1, 0x9e3779b97f4a7c15)>>16), now)
		}
		Equal(t, fmt.Sprint("times that rules are made in a second, for ", flows, " flows"), lapses, wantLapses)
	}
}

func TestAnAggregatedPacketAndItsCopiesCountOnce(t *testing.T) {
	for _, order := range [][3]bool{{false, true, true}, {true, false, true}} {
		cfg := usualConfig
		random := rand.New(rand.NewPCG(3, 4))
		cfg.MaxFlows, cfg.MaxNewFlows = 1000, 100
		r := newTestCache(t, cfg)
		const packets = 5000
		for i := range int64(packets) {
			p := onOneHost.packet(random, second+i*1000)
			for position, isOutbound := range order {
				p.Outbound, p.Ingress = isOutbound, uint32(1+position)
				r.Update([]flow.Packet{p})
			}
		}
		r.Drain(2 * second)
		var total uint64
		for b, record := range r.records {
			total += record.Packets
			Equal(t, "egress interfaces", len(b.EgressOf(record)), 2)
		}
		_, aggregated := r.summary()
		Equal(t, fmt.Sprint(order, ": packets"), total, packets)
		Equal(t, fmt.Sprint(order, ": copies"), r.Egress().Copies, 2*packets)
		Equal(t, "aggregated, by the counts", r.Guard().Counts.Total(), aggregated)
		AtLeast(t, "aggregated packets", aggregated, packets-299)
	}
}

func TestAggregationLosesNoPacketOfAnyTraffic(t *testing.T) {
	var aggregated uint64
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 6))
		cfg := randomConfig(random, 1+random.IntN(300))
		cfg.Biflow, cfg.MaxNewFlows = seed%2 == 0, 1+random.IntN(30)
		r := newTestCache(t, cfg)
		given := uint64(0)
		feed(t, r, random, true, func(p *flow.Packet) {
			p.Outbound = seed%3 == 0 && random.IntN(2) == 0
			p.Time /= 50
			given++
		})
		var counted flow.Tally
		for _, b := range r.batches {
			counted.Add(b.Total())
		}
		_, packets := r.summary()
		aggregated += packets
		Equal(t, fmt.Sprint("seed ", seed), counted.Packets+r.Egress().Copies, given)
		Equal(t, "aggregated, by the counts", r.Guard().Counts.Total(), packets)
		Equal(t, "outbound packets left over", r.Egress().OutboundOnly, 0)
		Equal(t, "egress nodes left over", r.usedEgressNodes, 0)
		Equal(t, "aggregates left over", r.aggregates, 0)
	}
	AtLeast(t, "aggregated packets", aggregated, 10_001)
}

func TestAFloodOfEncapsulationsTakesBoundedRoom(t *testing.T) {
	cfg := usualConfig
	random := rand.New(rand.NewPCG(5, 6))
	cfg.MaxFlows, cfg.MaxNewFlows = 1000, 100
	r := newTestCache(t, cfg)
	for i := range uint32(50_000) {
		p := onOneHost.packet(random, second)
		p.Tunnel, p.TunnelID = flow.TEID, i
		r.Update([]flow.Packet{p})
	}
	Equal(t, "records before the end", r.Ended(), [flow.EndReasons]uint64{})
}

// limited meters n packets under a limit of 100 new flows a second, and returns the drained cache.
func limited(t *testing.T, n int, packetAt func(i int) flow.Packet) *testCache {
	cfg := usualConfig
	cfg.MaxFlows, cfg.MaxNewFlows = 1_000_000, 100
	r := newTestCache(t, cfg)
	for i := range n {
		r.Update([]flow.Packet{packetAt(i)})
	}
	r.Drain(0)
	return r
}

func TestAFloodThatBeginsJustBeforeTheLimitKeepsItsVictim(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	r := limited(t, 2000, func(i int) flow.Packet {
		if at := second + int64(i)*1000; i >= 95 && i%100 != 0 {
			return onOneHost.packet(random, at)
		}
		return bystander(i, 4, second+int64(i)*1000)
	})
	got, _ := r.summary()
	Equal(t, "aggregates", got, attacks[onOneHost])
}

func TestTheLimitHoldsWhateverTheCapturesClockDoes(t *testing.T) {
	const start, packets = 10_000 * second, 30_000 // in three seconds
	for name, c := range map[string]struct {
		shift func(i int) int64
		first int64
	}{
		"two clocks":  {func(i int) int64 { return int64(i%2) * 5 * second }, start},
		"a step back": {func(i int) int64 { return -int64(min(i/5000, 1)) * 3600 * second }, start - 3600*second},
	} {
		random := rand.New(rand.NewPCG(1, 2))
		r := limited(t, packets, func(i int) flow.Packet {
			return onOneHost.packet(random, start+int64(i)*100_000+c.shift(i))
		})
		counts := r.Guard().Counts
		exact := packets - counts.Total()
		Between(t, name+": exact flows, at about 100 a second", exact, 200, 400)
		Equal(t, name+": the first second", counts.First/second, c.first/second)
		AtLeast(t, name+": time of the last aggregated packet", counts.Last, start+1)
	}
}

func TestAnAggregateKeepsADeepLabelStack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	r := limited(t, 1000, func(i int) flow.Packet {
		p := onOneHost.packet(random, second)
		for label := range 5 {
			p.PushLabel(flow.LabelEntry{0, byte(label + i%2*(label/4)), 0})
		}
		return p
	})
	var got []string
	for b, record := range r.records {
		if record.Aggregation != flow.Exact {
			bottom := b.Deep[record.DeepAt][1].Label()
			got = append(got, fmt.Sprint(record.Packets, " under ", record.LabelCount, " to ", bottom))
		}
	}
	Equal(t, "aggregates", strings.Join(got, ", "), "450 under 5 to 64, 450 under 5 to 80")
}

func TestACopyIsKnownLongAfterItsAggregatedOriginal(t *testing.T) {
	const packets, delay = 60_000, 20_000
	r := limited(t, 2*(packets+delay), func(i int) flow.Packet {
		number := i/2 - i%2*delay
		seed := uint64(min(max(number, 0), packets)) // a copy has the seed of its original
		p := onOneHost.packet(rand.New(rand.NewPCG(seed, 1)), second+int64(i)*500)
		p.Outbound = i%2 == 1
		return p
	})
	// A set of traces may overflow by chance.
	AtMost(t, "copies that were missed", packets+delay-int(r.Egress().Copies), 3)
}

func TestTheShortCutsForAFloodChangeNoRecord(t *testing.T) {
	for a := range attacks {
		var caches [2]*testCache
		for i := range caches {
			cfg := usualConfig
			random := rand.New(rand.NewPCG(7, 8))
			cfg.MaxFlows = 3000
			cfg.MaxNewFlows = 1000
			cfg.ActiveTimeout = 700 * time.Millisecond
			caches[i] = newTestCache(t, cfg)
			caches[i].slowOnly = i == 1
			packets := make([]flow.Packet, 30_000)
			for n := range packets {
				at := second + int64(n)*100_000
				packets[n] = a.packet(random, at)
				switch random.IntN(40) {
				case 0:
					packets[n] = bystander(n%50, packets[n].Version, at)
				case 1:
					packets[n].Key = packets[random.IntN(min(n+1, 900))].Key // of a flow that is open
				case 2:
					packets[n].Time -= random.Int64N(second / 100)
				}
			}
			caches[i].Update(packets)
			caches[i].Drain(4 * second)
		}
		checkSameBatches(t, fmt.Sprint(a), caches[0].batches, caches[1].batches)
		Equal(t, fmt.Sprint(a, ": counts"), caches[0].Guard().Counts, caches[1].Guard().Counts)
	}
}
