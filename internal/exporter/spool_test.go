package exporter_test

import (
	"os"
	"slices"
	"testing"

	"flowprobe/internal/exporter"
	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/sink"
)

// export sends flows with these source ports to url, by way of a spool.
func export(t *testing.T, url string, cfg exporter.Config, from, to int) sink.Report {
	t.Helper()
	target, err := exporter.ParseTarget(url)
	Must(t, err)
	s, err := sink.NewExport(target, cfg, FileConfig.Records, sink.Share{}, false)
	Must(t, err)
	metering := MeterConfig()
	metering.Cache.MaxFlows = to + 1 // so that they leave in order
	_, err = MeterInto(t, metering, CaptureOf(0, NewFlows(to)[from:]...), s)
	Must(t, err)
	return s.Report()
}

func spoolIn(t *testing.T, size int64) (cfg exporter.Config, address string) {
	return exporter.Config{SpoolDir: t.TempDir(), SpoolSize: size}, "127.0.0.1:" + FreePort(t)
}

func inOrder(t *testing.T, records []Record, first int) {
	t.Helper()
	for i, r := range records {
		if port := int(r.Number("sourceTransportPort")); port != first+i {
			t.Fatalf("record %d has port %d, not %d", i, port, first+i)
		}
	}
}

func TestASpoolKeepsRecordsInOrderAcrossRuns(t *testing.T) {
	cfg, address := spoolIn(t, 1<<30)
	Equal(t, "spooled", export(t, "tcp://"+address, cfg, 0, 3000).Waiting.Records, 3000)
	Contains(t, export(t, "tcp://"+address, cfg, 3000, 6000).Describe(), "0 records delivered, 0 lost, 6,000 spooled", "connection refused")
	collector := ListenTCP(t, Here, address, true)
	Equal(t, "delivered", export(t, "tcp://"+address, cfg, 6000, 7000).Delivered, flow.Tally{Records: 7000, Packets: 7000, Octets: 7000 * 28})
	records := collector.Await(t, 7000)
	Equal(t, "records", len(records), 7000)
	inOrder(t, records, 0)
	Equal(t, "files left", len(Glob(t, cfg.SpoolDir, "*/*")), 0)
}

func TestAFullSpoolDropsItsOldestRecords(t *testing.T) {
	cfg, address := spoolIn(t, exporter.MinSpoolSize)
	report := export(t, "tcp://"+address, cfg, 0, 40000)
	Contains(t, report.Describe(), "the spool is full")
	Equal(t, "lost + spooled", report.Lost.Records+report.Waiting.Records, 40000)
	size := 0
	for _, path := range Glob(t, cfg.SpoolDir, "*/*") {
		size += len(Read(t, path))
	}
	Equal(t, "within the limit", size <= 1<<20 && size > 1<<19, true)
	records := Dump(t, cfg.SpoolDir)
	Equal(t, "records in it", uint64(len(records)), report.Waiting.Records)
	inOrder(t, records, int(report.Lost.Records))
}

func TestASpoolFileThatACrashCutGivesItsWholeMessages(t *testing.T) {
	cfg, address := spoolIn(t, 1<<30)
	export(t, "tcp://"+address, cfg, 0, 3000)
	last := slices.Max(Glob(t, cfg.SpoolDir, "*/*.ipfix"))
	content := Read(t, last)
	messages := Messages(t, string(content))
	lost := len(Dump(t, Write(t, "last", messages[len(messages)-1])))
	Must(t, os.WriteFile(last, content[:len(content)-10], 0o600))
	Must(t, os.WriteFile(last+".1.part", content, 0o600))

	log, collector := Log(t), ListenTCP(t, Here, address, true)
	Equal(t, "delivered", int(export(t, "tcp://"+address, cfg, 0, 0).Delivered.Records), 3000-lost)
	inOrder(t, collector.Await(t, 3000-lost), 0)
	Contains(t, log.String(), "a spool file is damaged")
	Equal(t, "files left", len(Glob(t, cfg.SpoolDir, "*/*")), 0)
}

func TestEachURLHasASpoolOfItsOwnThatOneProbeHolds(t *testing.T) {
	cfg, address := spoolIn(t, 1<<30)
	open := func(url string) (*exporter.Exporter, error) {
		target, err := exporter.ParseTarget(url)
		Must(t, err)
		return exporter.New(target, cfg)
	}
	for _, url := range []string{"tcp://" + address, "tls://" + address} {
		e, err := open(url)
		Must(t, err)
		defer e.Close()
	}
	_, err := open("tcp://" + address + "?retry=1s")
	Fails(t, err, "another probe is writing there")
}

func TestSpoolingGoesOnWhenTheFolderIsRemoved(t *testing.T) {
	cfg, address := spoolIn(t, 1<<30)
	target, err := exporter.ParseTarget("tcp://" + address)
	Must(t, err)
	e, err := exporter.New(target, cfg)
	Must(t, err)
	Must(t, os.RemoveAll(cfg.SpoolDir))
	e.Send(MessageOf(0, "0002 000c 0100 0001 0007 0002 0100 0006 0035"), flow.Tally{Records: 1})
	e.Close()
	Equal(t, "spooled", Table(Dump(t, cfg.SpoolDir), "sourceTransportPort"), "53")
}
