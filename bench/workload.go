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

// epoch starts every workload, and a five-minute period.
const epoch = 1_700_000_100 * 1e9

// generator returns packet i of a workload: its frame, which is valid until
// the next call, its length on the wire and its nanoseconds from the start.
type generator func(i int) (frame []byte, length int, at int64)

// workload is seeded traffic.
type workload struct {
	name    string
	packets int
	flows   int // at most
	start   func(*rand.Rand) generator
}

var workloads = []workload{
	{"hot", 10e6, 1000, uniform(1000)},
	{"zipf", 10e6, 1e6, func(r *rand.Rand) generator {
		zipf := rand.NewZipf(r, 1.1, 1, 1e6-1)
		return minimal(func(int) uint32 { return uint32(zipf.Uint64()) })
	}},
	{"wide", 10e6, 1e6, uniform(1e6)},
	{"churn", 5e6, 5e6, func(*rand.Rand) generator { return minimal(func(i int) uint32 { return uint32(i) }) }},
}

func uniform(flows uint32) func(*rand.Rand) generator {
	return func(r *rand.Rand) generator { return minimal(func(int) uint32 { return r.Uint32N(flows) }) }
}

// minimal generates 60-byte UDP frames at the line rate of 10 Gbit/s, each of
// the flow that pick names.
func minimal(pick func(i int) uint32) generator {
	frame := traffic.Ether(traffic.IP("10.0.0.0", netlab.Target4), traffic.UDP(0, 9), traffic.Payload(18))
	return func(i int) ([]byte, int, int64) {
		// An odd factor scatters the flows, and keeps them distinct.
		n := pick(i) * 2654435761
		binary.BigEndian.PutUint32(frame[26:], 10<<24|n>>8)
		binary.BigEndian.PutUint16(frame[34:], uint16(50000+n&0xff))
		setChecksum(frame[14:34])
		return frame, len(frame), int64(i) * 672 / 10
	}
}

func setChecksum(header []byte) {
	header[10], header[11] = 0, 0
	var sum uint32
	for i := 0; i < len(header); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(header[i:]))
	}
	binary.BigEndian.PutUint16(header[10:], uint16(0xffff-sum%0xffff))
}

func (w workload) generator() generator { return w.start(rand.New(rand.NewPCG(1, 2))) }

// write stores the workload as a nanosecond pcap file.
func (w workload) write(path string) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(w.writeTo(f), f.Close())
}

func (w workload) writeTo(f io.Writer) error {
	out, next := bufio.NewWriterSize(f, 1<<20), w.generator()
	_, _ = out.Write(traffic.Pcap(nil)) // errors stick until Flush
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

// generate leaves the workloads in the current folder, to profile with.
func generate(s *settings) error {
	for _, w := range s.choose(slices.Concat(allAgainstCommit(), appWorkloads, slices.Concat(shapes...))) {
		if err := w.write(w.name + ".pcap"); err != nil {
			return err
		}
	}
	return nil
}

// choose returns the workloads that are wanted, at the wanted scale.
func (s *settings) choose(workloads []workload) (chosen []workload) {
	for _, w := range workloads {
		w.packets = int(float64(w.packets) * s.scale)
		if s.wants(w.name) {
			chosen = append(chosen, w)
		}
	}
	return chosen
}
