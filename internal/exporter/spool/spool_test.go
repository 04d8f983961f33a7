package spool_test

import (
	"os"
	"slices"
	"testing"

	"flowprobe/internal/exporter"
	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/exporttest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// unusedAddress returns a loopback address on which nothing listens.
func unusedAddress(t *testing.T) string { return "127.0.0.1:" + FreePort(t) }

func TestASpoolKeepsRecordsInOrderAcrossRuns(t *testing.T) {
	cfg := WithSpool(t, 1<<30)
	address := unusedAddress(t)
	Equal(t, "spooled", Export(t, "tcp://"+address, cfg, 0, 3000).Waiting.Records, 3000)
	second := Export(t, "tcp://"+address, cfg, 3000, 6000)
	Contains(t, second.Describe(), "0 records delivered, 0 lost, 6,000 spooled", "connection refused")
	collector := ListenTCP(t, InOwnNamespace, address, true)
	third := Export(t, "tcp://"+address, cfg, 6000, 7000)
	Equal(t, "delivered", third.Delivered, flow.Tally{Records: 7000, Packets: 7000, Octets: 7000 * 28})
	records := collector.Await(t, 7000)
	Equal(t, "records", len(records), 7000)
	InOrder(t, records, 0)
	Equal(t, "files left", len(Glob(t, cfg.SpoolDir, "*/*")), 0)
}

func TestAFullSpoolDropsItsOldestRecords(t *testing.T) {
	cfg := WithSpool(t, exporter.MinSpoolSize)
	address := unusedAddress(t)
	report := Export(t, "tcp://"+address, cfg, 0, 40000)
	Contains(t, report.Describe(), "the spool is full")
	Equal(t, "lost + spooled", report.Lost.Records+report.Waiting.Records, 40000)
	size := 0
	for _, path := range Glob(t, cfg.SpoolDir, "*/*") {
		size += len(Read(t, path))
	}
	Between(t, "bytes in the spool", size, 1<<19+1, 1<<20)
	records := Dump(t, cfg.SpoolDir)
	Equal(t, "records in it", uint64(len(records)), report.Waiting.Records)
	InOrder(t, records, int(report.Lost.Records))
}

func TestASpoolFileThatACrashCutGivesItsWholeMessages(t *testing.T) {
	cfg := WithSpool(t, 1<<30)
	address := unusedAddress(t)
	Export(t, "tcp://"+address, cfg, 0, 3000)
	last := slices.Max(Glob(t, cfg.SpoolDir, "*/*.ipfix"))
	content := Read(t, last)
	messages := Messages(t, string(content))
	lost := len(Dump(t, Write(t, "last", messages[len(messages)-1])))
	Must(t, os.WriteFile(last, content[:len(content)-10], 0o600))
	Must(t, os.WriteFile(last+".1.part", content, 0o600))

	log := Log(t)
	collector := ListenTCP(t, InOwnNamespace, address, true)
	Equal(t, "delivered", int(Export(t, "tcp://"+address, cfg, 0, 0).Delivered.Records), 3000-lost)
	InOrder(t, collector.Await(t, 3000-lost), 0)
	Contains(t, log.String(), "a spool file is damaged")
	Equal(t, "files left", len(Glob(t, cfg.SpoolDir, "*/*")), 0)
}

func TestEachURLHasASpoolOfItsOwnThatOneProbeHolds(t *testing.T) {
	cfg := WithSpool(t, 1<<30)
	address := unusedAddress(t)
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

func TestSpoolingGoesOnWhenTheDirectoryIsRemoved(t *testing.T) {
	cfg := WithSpool(t, 1<<30)
	address := unusedAddress(t)
	e := Start(t, "tcp://"+address, cfg)
	Must(t, os.RemoveAll(cfg.SpoolDir))
	SendOneFlow(e)
	e.Close()
	Equal(t, "spooled", Table(Dump(t, cfg.SpoolDir), "sourceTransportPort"), "53")
}
