package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

// patterns are groups of traffic patterns that only the probe runs. The others of a group are compared with its first.
var patterns = [][]workload{
	{{"plain-4k", 10e6, 4000, uniform(4000)}, {"vlans-4k", 10e6, 4000, oneTupleOnVLANs}},
	{{"plain-250k", 10e6, 250_000, uniform(250_000)}, {"mixed", 10e6, 250_000, mixed}},
	{{"short", 5e6, 100_000, uniform(100_000)}, {"long", 50e6, 100_000, uniform(100_000)}},
}

// oneTupleOnVLANs generates 4,000 flows that differ only in their VLAN.
func oneTupleOnVLANs(r *rand.Rand) generator {
	ip := traffic.IP("10.0.0.1", netlab.Target4)
	frame := traffic.Ether(traffic.VLAN(1), ip, traffic.UDP(1, 9), traffic.Payload(14))
	return func(i int) ([]byte, int, int64) {
		binary.BigEndian.PutUint16(frame[14:], uint16(1+r.UintN(4000)))
		return frame, len(frame), atLineRate(i)
	}
}

// benchPatterns shows how the probe's time for a packet depends on the traffic pattern.
func benchPatterns(s *settings) error {
	heading("Workload", "Packets", "Wall s: median (range)", "Wall ns a packet", "Against the first",
		"CPU ns a packet", "Peak MB")
	for _, group := range patterns {
		var firstNanos float64
		for _, w := range s.choose(group) {
			samples, err := s.race(w, []racer{{"probe", runProbeIntoDirectory}})
			if err != nil {
				return err
			}
			toNanosPerPacket := 1e9 / float64(w.packets)
			seconds := spreadOf(samples[0], wall)
			wallNanos := seconds.median * toNanosPerPacket
			cpuNanos := spreadOf(samples[0], cpu).median * toNanosPerPacket
			if firstNanos == 0 {
				firstNanos = wallNanos
			}
			fmt.Printf("| %s | %d | %v | %.1f | %.2f× | %.1f | %.0f |\n", w.name, w.packets, seconds,
				wallNanos, wallNanos/firstNanos, cpuNanos, spreadOf(samples[0], peak).median)
		}
	}
	return nil
}
