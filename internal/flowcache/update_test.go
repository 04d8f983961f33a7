package flowcache

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

func TestTheQuickPathChangesNoRecord(t *testing.T) {
	usualLeads := leads
	defer func() { leads = usualLeads }()
	for seed := range uint64(60) {
		leads[0] = usualLeads[seed/4%3] // which is that of a small cache
		const assembly, portable, slow = 0, 1, 2
		var batches [3][]*flow.Batch
		for way := range batches {
			random := rand.New(rand.NewPCG(seed, 5))
			cfg := randomConfig(random, 50_000)
			cfg.Biflow = seed%3 > 0
			cfg.MaxNewFlows = []int{0, 0, 20}[seed/6%3]
			r := newRig(t, cfg)
			r.portable, r.slowOnly = way == portable, way == slow
			if way == slow {
				r.quick.states = ^unlisted // every flow has one of these states
			}
			feed(t, r, random, seed%2 == 0, func(*flow.Packet) {})
			batches[way] = r.batches
		}
		Equal(t, fmt.Sprint("seed ", seed, ": the assembly gives the slow path's records"), reflect.DeepEqual(batches[assembly], batches[slow]), true)
		Equal(t, fmt.Sprint("seed ", seed, ": so does the portable code"), reflect.DeepEqual(batches[portable], batches[slow]), true)
	}
}

func TestFlowsWhoseShortKeysAreEqualStayApart(t *testing.T) {
	for _, portable := range []bool{false, true} {
		checkEqualShortKeys(t, portable)
	}
}

func checkEqualShortKeys(t *testing.T, portable bool) {
	r := newRig(t, usual)
	r.portable = portable
	r.useUpContexts()
	packets := slices.Repeat([]flow.Packet{packetOf(1, 2, 0, 0)}, 6)
	for i := range packets {
		packets[i].Version, packets[i].Src[9], packets[i].Ingress = 6, byte(i%3/2), uint32(7+i%3%2)
		r.packer.Pack(&packets[i], &briefs, i)
		briefs.Packets[i].Key = briefs.Packets[0].Key
	}
	briefs.Len = len(packets)
	r.Cache.Update(&briefs)
	r.Cache.Update(&briefs)
	r.Drain(0)
	Equal(t, "records", len(r.batches[0].Records), 3)
	for i, record := range r.batches[0].Records {
		Equal(t, "key and packets", record.Key == packets[i].Key && record.Packets == 4, true)
	}
}

func TestFlowsAreFoundAfterTheIndexHasGrown(t *testing.T) {
	cfg := usual
	cfg.MaxFlows = 200_000
	r, packets := newRig(t, cfg), make([]flow.Packet, 150_000)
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
	Equal(t, "flows, and copies that found theirs", [2]int{r.Len(), int(r.Egress().Copies)}, [2]int{len(packets), len(packets)})
}
