package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

// shapes are groups of workloads that only the probe runs. The first of each
// group is the yardstick for the others.
var shapes = [][]workload{
	{{"plain-4k", 10e6, 4000, uniform(4000)}, {"vlans-4k", 10e6, 4000, oneTupleOnVLANs}},
	{{"plain-250k", 10e6, 250_000, uniform(250_000)}, {"mixed", 10e6, 250_000, mixed}},
	{{"short", 5e6, 100_000, uniform(100_000)}, {"long", 50e6, 100_000, uniform(100_000)}},
}

func oneTupleOnVLANs(r *rand.Rand) generator {
	frame := traffic.Ether(traffic.VLAN(1), traffic.IP("10.0.0.1", netlab.Target4), traffic.UDP(1, 9), traffic.Payload(14))
	return func(i int) ([]byte, int, int64) {
		binary.BigEndian.PutUint16(frame[14:], uint16(1+r.UintN(4000)))
		return frame, len(frame), int64(i) * 672 / 10
	}
}

func compareShapes(s *settings) error {
	heading("Workload", "Packets", "Wall s: median (range)", "Wall ns a packet", "Against the first", "CPU ns a packet", "Peak MB")
	for _, group := range shapes {
		var yardstick float64
		for _, w := range s.choose(group) {
			samples, err := s.race(w, []racer{{"probe", runProbeIntoFolder}})
			if err != nil {
				return err
			}
			seconds, perPacket := spreadOf(samples[0], wall), 1e9/float64(w.packets)
			if yardstick == 0 {
				yardstick = seconds.median * perPacket
			}
			fmt.Printf("| %s | %d | %v | %.1f | %.2f× | %.1f | %.0f |\n", w.name, w.packets, seconds, seconds.median*perPacket,
				seconds.median*perPacket/yardstick, spreadOf(samples[0], cpu).median*perPacket, spreadOf(samples[0], peak).median)
		}
	}
	return nil
}
