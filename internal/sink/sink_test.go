package sink_test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/exporter"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/meter"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/sink"
)

// periods verifies the chain in dir, and returns a line for the period of each file.
func periods(t *testing.T, id *cms.Identity, dir string) (lines []string) {
	report, text := Verify(t, Trusting(id), dir)
	Equal(t, text, report.OK, true)
	for _, f := range report.Files {
		p := f.Period
		start, end := p.Start.Format(time.TimeOnly), p.End.Format(time.TimeOnly)
		lines = append(lines, fmt.Sprintf("%s to %s: %d frames, %d records", start, end, p.Received, f.Records))
	}
	return lines
}

func newDirectory(
	t *testing.T, id *cms.Identity, rotation sink.Rotation, cfg sink.FileConfig,
) (_ *sink.Directory, path string) {
	dir := t.TempDir()
	output, err := sink.NewDirectory(archive.Config{Dir: dir, Signer: Signer(id)}, rotation, cfg)
	Must(t, err)
	return output, dir
}

func TestPeriodsJoinAndSilenceGetsItsFile(t *testing.T) {
	id := Identity(t, "probe")
	output, dir := newDirectory(t, id, sink.Rotation{Every: 5 * time.Minute, Size: 1 << 30}, FileConfig)
	_, err := MeterInto(t, MeterConfig(), CaptureOf(11*time.Minute, NewFlows(2)...), output)
	Must(t, err)
	Equal(t, "periods", strings.Join(periods(t, id, dir), "\n"), `23:31:30 to 23:35:00: 1 frames, 1 records
23:35:00 to 23:40:00: 0 frames, 0 records
23:40:00 to 23:42:30: 1 frames, 1 records`)
	Equal(t, "delivered", output.Report().Delivered, flow.Tally{Records: 2, Packets: 2, Octets: 56})
}

func TestNoFileOutgrowsItsSize(t *testing.T) {
	id := Identity(t, "probe")
	output, dir := newDirectory(t, id, sink.Rotation{Every: time.Hour, Size: sink.MinRotateSize}, FileConfig)
	_, err := MeterInto(t, MeterConfig(), CaptureOf(time.Millisecond, NewFlows(5000)...), output)
	Must(t, err)
	for _, path := range FlowFiles(t, dir) {
		AtMost(t, "size of "+path, len(Read(t, path)), sink.MinRotateSize)
	}
	Equal(t, "files", len(periods(t, id, dir)), 6)
	Equal(t, "records", len(Dump(t, dir)), 5000)
}

func TestEachPeriodReportsItsOwnLosses(t *testing.T) {
	id := Identity(t, "probe")
	live := FileConfig
	live.Live = true
	live.SyncEvery = time.Hour
	output, dir := newDirectory(t, id, sink.Rotation{Every: time.Minute, Size: 1 << 30}, live)
	var progress meter.Progress
	for minute := range uint64(2) {
		progress.Now = Epoch.Add(time.Duration(minute) * time.Minute).UnixNano()
		Must(t, output.Write(&flow.Batch{}, &progress))
		progress.Stats.KernelDrops += 10 + minute
		progress.Stats.NICDrops.Add(nic.Account{Losses: nic.Losses{nic.Missed: 20 + minute}, Unread: minute})
		progress.Overflow.Add(flow.Tally{Records: 30 + minute, Packets: 40, Octets: 50})
		Must(t, output.Write(&flow.Batch{}, &progress))
	}
	Must(t, output.Close(&progress))
	report, text := Verify(t, Trusting(id), dir)
	for i, f := range report.Files {
		p := f.Period
		minute := uint64(i)
		Equal(t, "kernel drops", p.KernelDrops, 10+minute)
		Equal(t, "NIC drops", p.NICDrops["missed"], 20+minute)
		Equal(t, "lost records", p.LostRecords, 30+minute)
		Equal(t, "the NIC's counters were unread", p.NICUnread, i == 1)
	}
	Contains(t, text, "VERIFIED: 2 files", "the probe missed 11 frames, lost 31 records",
		"the card discarded 21 frames; the card's losses are not fully known")
	Contains(t, output.Report().Describe(), "0 records delivered, 61 lost with 80 packets", "raise --queue")
}

func TestAFileThatCannotBeWrittenEndsARunFromACapture(t *testing.T) {
	full, err := sink.NewSingle("/dev/full", filewriter.Options{}, Signer(nil), nil, FileConfig)
	Must(t, err)
	_, err = MeterInto(t, MeterConfig(), CaptureOf(0, NewFlows(10)...), full)
	Fails(t, err, "no space left")
	Equal(t, "delivered", full.Report().Delivered.Records, 0)
}

func TestSharingKeepsBothDirectionsTogether(t *testing.T) {
	var frames [][]byte
	for port := range uint16(300) {
		frames = append(frames, Ether(To4, UDP(port, 9)), Ether(IP(netlab.Target4, "192.0.2.1"), UDP(9, port)))
	}
	var collectors [2]*TCPCollector
	var sinks []meter.Sink
	for i := range collectors {
		collectors[i] = ListenTCP(t, InOwnNamespace, "127.0.0.1:0", true)
		target, err := exporter.ParseTarget(collectors[i].URL())
		Must(t, err)
		share := sink.Share{Index: uint64(i), Of: 2}
		export, err := sink.NewExport(target, exporter.Config{}, FileConfig.Records, share, false)
		Must(t, err)
		sinks = append(sinks, export)
	}
	_, err := MeterInto(t, MeterConfig(), CaptureOf(0, frames...), sinks...)
	Must(t, err)
	share := int(sinks[0].(sink.Sink).Report().Delivered.Records)
	a, b := collectors[0].Await(t, share), collectors[1].Await(t, 600-share)
	Equal(t, "records in both shares", len(a)+len(b), 600)
	AtLeast(t, "records in the smaller share", min(len(a), len(b)), 201)
	Equal(t, "ports", Table(a, "sourceTransportPort"), Table(a, "destinationTransportPort"))
}

func TestAPassingDiskErrorIsNotBlamedForAFullQueue(t *testing.T) {
	dir := t.TempDir()
	disk, err := faultdisk.New(dir)
	Must(t, err)
	live := FileConfig
	live.Live = true
	live.SyncEvery = time.Hour
	store := archive.Config{Dir: dir, Disk: disk, Signer: Signer(nil)}
	output, err := sink.NewDirectory(store, sink.Rotation{Every: time.Minute, Size: 1 << 30}, live)
	Must(t, err)
	progress := meter.Progress{Now: Epoch.UnixNano(), Overflow: flow.Tally{Records: 30, Packets: 40, Octets: 50}}
	disk.Before = func(int, bool) error { return syscall.EIO }
	Must(t, output.Write(&flow.Batch{}, &progress))
	disk.Before = nil
	Must(t, output.Close(&progress))
	report := output.Report()
	Fails(t, report.Cause, "input/output error")
	if summary := report.Describe(); !strings.Contains(summary, "raise --queue") || strings.Contains(summary, "error") {
		t.Errorf("the summary should name only the queue: %s", summary)
	}
}
