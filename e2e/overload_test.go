package e2e_test

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// spoofed returns SYNs to port 80 of a victim, each from another address and port.
func spoofed(victim string, n int) (frames [][]byte) {
	source := "10.0.0.0"
	sourceAt, portAt := 26, 34
	if strings.Contains(victim, ":") {
		source = "::1"
		sourceAt, portAt = 22, 54
	}
	model := Ether(IP(source, victim), TCP(1, 80, 0x02, 0))
	for i := range uint32(n) {
		frame := slices.Clone(model)
		binary.BigEndian.PutUint32(frame[sourceAt:], (i+1)*2654435761) // an odd factor keeps the addresses distinct
		binary.BigEndian.PutUint16(frame[portAt:], uint16(1024+i%60000))
		frames = append(frames, frame)
	}
	return frames
}

// twoFloods returns a capture that lasts a fifth of a second, with a flood of each IP version.
func twoFloods(t *testing.T) string {
	frames := slices.Concat(spoofed("192.0.2.2", 1000), spoofed("2001:db8::2", 1000))
	return Write(t, "floods.pcap", CaptureOf(100*time.Microsecond, frames...))
}

func TestAFloodInACaptureIsAggregatedAndEveryAccountSaysSo(t *testing.T) {
	t.Parallel()
	const second = 1000 // the frames of one second
	other := Ether(IP("198.51.100.1", "198.51.100.2"), UDP(5, 6))
	quiet := slices.Repeat([][]byte{other}, 7*second)
	frames := slices.Concat(quiet, spoofed("192.0.2.2", 2*second), quiet, spoofed("192.0.2.2", 1), quiet[:second])
	capture := Write(t, "flood.pcap", CaptureOf(time.Millisecond, frames...))
	dir := t.TempDir()
	p := run(t, probe, "run", "-r", capture, "--out-dir", dir, "--rotate", "1s", "--idle-timeout", "1s",
		"--max-new-flows", "100", "--biflow", "--apps", "all")
	p.says(
		"17,001 received = 17,001 metered",
		"too many new flows", "to 192.0.2.2", "max_new_flows", "stopped aggregating",
		"1,800 packets aggregated = 1,800 over --max-new-flows, "+
			"from 2009-02-13T23:31:37.100Z to 2009-02-13T23:31:38.999Z")
	run(t, probe, "verify", "--ca", cert, dir).says(
		"aggregated 900 packets of new flows from 2009-02-13T23:31:37Z to 2009-02-13T23:31:37Z",
		"aggregated 900 packets of new flows from 2009-02-13T23:31:38Z to 2009-02-13T23:31:38Z")
	table := run(t, probe, "dump", dir).out.String()
	Equal(t, "rows that say so", strings.Count(table, "aggregated"), 1)
	Contains(t, singleSpaced(table), "tcp 0.0.0.0:0 192.0.2.2:80 1,800 72,000 aggregated S")
	Contains(t, topCSV(t, "--by", "dst", dir), "192.0.2.2,202,2001,")
	Contains(t, shown(t, "top", dir), " 80/tcp 80.0 kB ")

	anonymized := temp(t, "anonymized.ipfix")
	secret := Write(t, "secret", []byte(strings.Repeat("ab", 32)))
	run(t, probe, "convert", "--anonymize", secret, "-o", anonymized, dir)
	table = run(t, probe, "dump", anonymized).out.String()
	Equal(t, "anonymized rows without a source", strings.Count(table, " 0.0.0.0:0 "), 1)
	Equal(t, "anonymized rows that say aggregated", strings.Count(table, "aggregated"), 1)
	Equal(t, "anonymized rows with the victim's address", strings.Count(table, "192.0.2.2:"), 0)
}

func TestOtherToolsTakeAggregatedRecords(t *testing.T) {
	t.Parallel()
	flags := []string{"-r", twoFloods(t), "--max-new-flows", "100"}
	const withPrefixes = "0.0.0.0 0 192.0.2.2 32 80 900, :: 0 2001:db8::2 128 80 950"
	busiest := func(lines []string) string {
		hasOnePacket := func(line string) bool { return strings.HasSuffix(line, " 1") }
		return strings.Join(slices.DeleteFunc(lines, hasOnePacket), ", ")
	}
	t.Run("nfdump", func(t *testing.T) {
		t.Parallel()
		lines := nfcapd(t, func(url string) { run(t, probe, append([]string{"run", "--export", url}, flags...)...) })
		Equal(t, "records", busiest(lines("%sa %smk %da %dmk %dp %pkt")), withPrefixes)
	})
	t.Run("pmacct", func(t *testing.T) {
		t.Parallel()
		lines := nfacctd(t, flags...)("SRC_IP DST_IP DST_PORT PACKETS")
		Equal(t, "records", busiest(lines), "0.0.0.0 192.0.2.2 80 900, :: 2001:db8::2 80 950")
	})
	t.Run("goflow2", func(t *testing.T) {
		t.Parallel()
		rows := Table(goflow2(t)(flags...), "SrcAddr", "SrcNet", "DstAddr", "DstNet", "DstPort", "Packets")
		Equal(t, "records", busiest(strings.Split(rows, "\n")), withPrefixes)
	})
	t.Run("ipfixDump", func(t *testing.T) {
		t.Parallel()
		flows := temp(t, "flows.ipfix")
		run(t, probe, append([]string{"run", "-w", flows}, flags...)...)
		Contains(t, singleSpaced(run(t, "ipfixDump", "--in", flows).out.String()),
			"sourceIPv4PrefixLength : 0 (13) destinationIPv4PrefixLength : 32", "destinationIPv6PrefixLength : 128")
	})
}

// The probe is suspended while the flood arrives, so it finds its ring full, like a probe that cannot keep up.
func TestAFullRingGivesUpDetailUnlessToldToDrop(t *testing.T) {
	const bystanders, apart = 100, 200
	frames := spoofed(netlab.Target4, 100_000)
	for i := range bystanders {
		frames[i*apart] = Ether(IP(fmt.Sprint("2001:db8::1:", i), netlab.Target6), UDP(5, 6))
	}
	eachMethod(t, func(t *testing.T, l *lab) {
		wire := l.port("mirror")
		for _, mode := range []string{"aggregate", "drop"} {
			var inMetrics int
			records, p := l.capture(func(p *process) {
				Must(t, p.Process.Signal(syscall.SIGSTOP))
				flood(t, []*netlab.Wire{wire}, frames)
				Must(t, p.Process.Signal(syscall.SIGCONT))
				l.awaitAccounted(len(frames))
				inMetrics = l.metric(`aggregated_packets_total{cause="ring"}`)
			}, "-i", "mirror", "--overload", mode, "--apps", "all", "--workers", "1")
			var aggregated, exact int
			for _, r := range records {
				if r.Get("sourceIPv4PrefixLength") == "0" {
					aggregated += int(r.Number("packetDeltaCount"))
				} else if r.Get("destinationIPv6Address") == netlab.Target6 {
					exact++
				}
			}
			Equal(t, mode+": packets and drops", int(PacketsIn(records))+p.figure("dropped"), len(frames))
			Equal(t, mode+": exact bystanders", exact, bystanders)
			if mode == "aggregate" {
				// The number depends on the sender's pace, since aggregation rules expire by the packets' clock.
				AtLeast(t, mode+": aggregated packets", aggregated, 1)
			} else {
				Equal(t, mode+": aggregated packets", aggregated, 0)
			}
			Equal(t, mode+": aggregated in the summary", p.figureOr0("packets aggregated"), aggregated)
			Equal(t, mode+": aggregated in the metrics", inMetrics, aggregated)
			AtLeast(t, mode+": metadata given up for overload", p.figure("overload"), 1)
		}
	})
}
