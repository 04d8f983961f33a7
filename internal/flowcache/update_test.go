package flowcache

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

func TestTheQuickPathChangesNoRecord(t *testing.T) {
	usualLeads := leads
	defer func() { leads = usualLeads }()
	for seed := range uint64(60) {
		leads[0] = usualLeads[seed/4%3] // a small cache always uses leads[0]
		const (
			assembly = iota
			portable
			slow
		)
		var batches [3][]*flow.Batch
		for way := range batches {
			random := rand.New(rand.NewPCG(seed, 5))
			cfg := randomConfig(random, 50_000)
			cfg.Biflow = seed%3 > 0
			cfg.MaxNewFlows = []int{0, 0, 20}[seed/6%3]
			r := newTestCache(t, cfg)
			r.portable, r.slowOnly = way == portable, way == slow
			if way == slow {
				r.quick.states = ^unlisted // every flow has one of these states
			}
			feed(t, r, random, seed%2 == 0, func(*flow.Packet) {})
			batches[way] = r.batches
		}
		checkSameBatches(t, fmt.Sprint("seed ", seed, ", assembly"), batches[assembly], batches[slow])
		checkSameBatches(t, fmt.Sprint("seed ", seed, ", portable code"), batches[portable], batches[slow])
	}
}

func TestFlowsWhoseShortKeysAreEqualStayApart(t *testing.T) {
	for _, portable := range []bool{false, true} {
		checkEqualShortKeys(t, portable)
	}
}

// checkEqualShortKeys forces one short key on three flows that differ in an IPv6 address or in their interface.
func checkEqualShortKeys(t *testing.T, portable bool) {
	r := newTestCache(t, usualConfig)
	r.portable = portable
	r.useUpEncapsulations()
	packets := slices.Repeat([]flow.Packet{packetOf(1, 2, 0, 0)}, 6)
	for i := range packets {
		packets[i].Version = 6
		packets[i].Src[9] = byte(i % 3 / 2)
		packets[i].Ingress = uint32(7 + i%3%2)
		r.interner.Pack(&packets[i], &descriptors, i)
		descriptors.Packets[i].Key = descriptors.Packets[0].Key
	}
	descriptors.Len = len(packets)
	r.Cache.Update(&descriptors)
	r.Cache.Update(&descriptors)
	r.Drain(0)
	Equal(t, "records", len(r.batches[0].Records), 3)
	for i, record := range r.batches[0].Records {
		Equal(t, "key", record.Key, packets[i].Key)
		Equal(t, "packets", record.Packets, 4)
	}
}

func TestFlowsAreFoundAfterTheIndexHasGrown(t *testing.T) {
	cfg := usualConfig
	cfg.MaxFlows = 200_000
	r := newTestCache(t, cfg)
	packets := make([]flow.Packet, 150_000)
	r.StartJoining()
	for i := range packets {
		packets[i] = packetOf(uint16(i), uint16(i>>16), 0, 0)
		packets[i].Tunnel, packets[i].TunnelID = flow.TEID, uint32(i)
	}
	r.Update(packets)
	r.Update(packets)
	for i := range packets {
		packets[i].Outbound = true
	}
	r.Update(packets)
	Equal(t, "flows", r.Len(), len(packets))
	Equal(t, "copies that found their flow", int(r.Egress().Copies), len(packets))
}
