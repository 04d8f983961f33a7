package main

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"slices"

	"flowprobe/internal/lab/netlab"
	"flowprobe/internal/lab/traffic"
)

// epoch is when every workload starts, in Unix nanoseconds. It is also the start of a five-minute rotation period.
const epoch = 1_700_000_100 * 1e9

// These are offsets in an untagged Ethernet frame with an IPv4 header without options.
const (
	ipAt          = 14
	sourceAt      = ipAt + 12
	destinationAt = ipAt + 16
	portsAt       = ipAt + 20
)

const (
	// clientNetwork is 10.0.0.0/8, from which generated clients get their addresses.
	clientNetwork = 10 << 24
	// scatter is a factor that spreads consecutive numbers over 32 bits. It is odd, so they stay distinct.
	scatter = 2654435761
)

// generator returns packet i of a workload: its frame, which is valid until the next call, its length on the wire and
// its nanoseconds from the start. Most generators have state, so i must count up from 0.
type generator func(i int) (frame []byte, length int, at int64)

// workload is traffic that is the same in every run.
type workload struct {
	name    string
	packets int
	flows   int                        // at most; the peers' caches are sized by it
	start   func(*rand.Rand) generator // begins the traffic anew
}

// workloads are the main ones, on which the probe is compared with its peers.
var workloads = []workload{
	{"hot", 10e6, 1000, uniform(1000)},
	{"zipf", 10e6, 1e6, func(r *rand.Rand) generator {
		zipf := rand.NewZipf(r, 1.1, 1, 1e6-1)
		return shortestFrames(func(int) uint32 { return uint32(zipf.Uint64()) })
	}},
	{"wide", 10e6, 1e6, uniform(1e6)},
	{"churn", 5e6, 5e6, allDistinct},
}

// uniform generates shortest frames whose flows are drawn evenly from the given number.
func uniform(flows uint32) func(*rand.Rand) generator {
	return func(r *rand.Rand) generator { return shortestFrames(func(int) uint32 { return r.Uint32N(flows) }) }
}

// allDistinct generates shortest frames, each of a new flow.
func allDistinct(*rand.Rand) generator {
	return shortestFrames(func(i int) uint32 { return uint32(i) })
}

// shortestFrames generates 60-byte UDP frames at line rate. Frame i belongs to the flow whose number pick returns.
func shortestFrames(pick func(i int) uint32) generator {
	frame := traffic.Ether(traffic.IP("10.0.0.0", netlab.Target4), traffic.UDP(0, 9), traffic.Payload(18))
	return func(i int) ([]byte, int, int64) {
		n := pick(i) * scatter
		binary.BigEndian.PutUint32(frame[sourceAt:], clientNetwork|n>>8)
		binary.BigEndian.PutUint16(frame[portsAt:], uint16(50000+n&0xff))
		setChecksum(frame[ipAt:portsAt])
		return frame, len(frame), atLineRate(i)
	}
}

// atLineRate returns the nanoseconds at which frame i starts on 10 Gbit/s Ethernet that is full of shortest frames.
// Each takes 672 bits with its checksum, preamble and gap.
func atLineRate(i int) int64 { return int64(i) * 672 / 10 }

// setChecksum renews the checksum of an IPv4 header.
func setChecksum(header []byte) {
	header[10], header[11] = 0, 0
	var sum uint32
	for i := 0; i < len(header); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(header[i:]))
	}
	binary.BigEndian.PutUint16(header[10:], uint16(0xffff-sum%0xffff))
}

// generator begins the workload's traffic, always from the same seed.
func (w workload) generator() generator { return w.start(rand.New(rand.NewPCG(1, 2))) }

// mpps returns the rate of a run that metered the whole workload, in million packets a second.
func (w workload) mpps(run sample) float64 { return float64(w.packets) / run.wall / 1e6 }

// write stores the workload as a nanosecond pcap file.
func (w workload) write(path string) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(w.writeTo(f), f.Close())
}

// writeTo streams the workload as a nanosecond pcap file.
func (w workload) writeTo(f io.Writer) error {
	out := bufio.NewWriterSize(f, 1<<20)
	next := w.generator()
	_, _ = out.Write(traffic.Pcap(nil)) // the file header; errors stick until Flush
	for i := range w.packets {
		frame, length, at := next(i)
		record := out.AvailableBuffer()
		for _, v := range [...]int64{(epoch + at) / 1e9, at % 1e9, int64(len(frame)), int64(length)} {
			record = binary.LittleEndian.AppendUint32(record, uint32(v))
		}
		_, _ = out.Write(append(record, frame...))
	}
	return out.Flush()
}

// generate writes the workloads to the current directory as capture files, for profiling.
func generate(s *settings) error {
	for _, w := range s.choose(slices.Concat(commitWorkloads(), appWorkloads, slices.Concat(patterns...))) {
		if err := w.write(w.name + ".pcap"); err != nil {
			return err
		}
	}
	return nil
}

// choose returns the workloads that -only selects, with their packets multiplied by -scale.
func (s *settings) choose(workloads []workload) (chosen []workload) {
	for _, w := range workloads {
		w.packets = int(float64(w.packets) * s.scale)
		if s.wants(w.name) {
			chosen = append(chosen, w)
		}
	}
	return chosen
}
