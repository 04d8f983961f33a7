package flowcache

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

func TestEveryOutboundPacketIsCountedOrACopy(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 4))
		cfg := randomConfig(random, 1+random.IntN(300))
		cfg.Biflow = seed%2 == 0
		r := newTestCache(t, cfg)
		given := uint64(0)
		feed(t, r, random, true, func(p *flow.Packet) {
			p.Ingress, p.Outbound = 1+random.Uint32N(3), random.IntN(2) == 0
			given++
		})
		var counted flow.Tally
		for _, b := range r.batches {
			counted.Add(b.Total())
		}
		Equal(t, fmt.Sprint("seed ", seed), counted.Packets+r.Egress().Copies, given)
		Equal(t, "outbound packets left over", r.Egress().OutboundOnly, 0)
		Equal(t, "egress nodes left over", r.usedEgressNodes, 0)
	}
}

func TestLongEgressListsAreCutAndEgressNodesNeverRunOut(t *testing.T) {
	cfg := usualConfig
	cfg.MaxFlows = 10000
	r := newTestCache(t, cfg)
	const flows = 2500
	for port := range uint16(flows) {
		packets := make([]flow.Packet, flow.MaxEgress+2)
		for i := range packets {
			packets[i] = packetOf(port, 0, 0, 0)
			packets[i].Ingress, packets[i].Outbound = uint32(1000-i), i > 0
		}
		r.Update(packets)
	}
	r.Drain(0)
	AtLeast(t, "flows exported early", r.Ended()[flow.LackOfResources], 1)
	for b, record := range r.records {
		egress := b.EgressOf(record)
		EqualSlices(t, "egress interfaces", egress, slices.Sorted(slices.Values(egress)))
	}
	AtLeast(t, "packets whose interface was cut", r.Egress().Cut, flows*9/10+1)
}
