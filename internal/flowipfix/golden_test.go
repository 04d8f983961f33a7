package flowipfix

import (
	"bytes"
	"encoding/hex"
	"flag"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/testenv"
)

var update = flag.Bool("update", false, "write the golden file anew; check it with `ipfixDump --rfc5610 --in FILE`")

const (
	goldenFile = "testdata/parts.ipfix"
	// goldenTime is 2023-11-14 22:13:20 UTC, in nanoseconds.
	goldenTime = int64(1_700_000_000 * time.Second)
)

func goldenWindow(from, to time.Duration) Window {
	return Window{Start: goldenTime + int64(from), End: goldenTime + int64(to), Set: true}
}

// plainRecord has no optional part but its MAC addresses. No two of its fields have the same value.
func plainRecord() flow.Record {
	return flow.Record{
		Key: flow.Key{Ingress: 11, Tuple: flow.Tuple{
			Src: [16]byte{192, 0, 2, 1}, Dst: [16]byte{198, 51, 100, 2},
			SrcPort: 49152, DstPort: 443, Protocol: flow.TCP, Version: 4,
		}},
		Counters: flow.Counters{
			Packets: 5_000_000_001, Octets: 6_000_000_002,
			Start: goldenTime + 1_125_000_000, End: goldenTime + 4_250_000_000,
			MACs:     flow.MACs{2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13},
			TCPFlags: 27, TOS: 40, MinTTL: 61, MaxTTL: 64,
		},
		Reason: flow.EndOfFlow,
	}
}

func toIPv6(r *flow.Record) {
	r.Version = 6
	r.Src = netip.MustParseAddr("2001:db8:1::1").As16()
	r.Dst = netip.MustParseAddr("2001:db8:2::2").As16()
}

// pushLabels gives a record n labels from 1001 up, with traffic classes from 1 up.
func pushLabels(b *flow.Batch, r *flow.Record, n int) {
	var p flow.Packet
	for i := 1; i <= n; i++ {
		entry := (1000+i)<<4 | i<<1
		if i == n {
			entry |= 1 // the bottom of the stack
		}
		p.PushLabel(flow.LabelEntry{byte(entry >> 16), byte(entry >> 8), byte(entry)})
	}
	r.Labels, r.LabelCount = p.Labels, p.LabelCount
	r.LabelBits, r.DeepAt = p.LabelBits, uint16(len(b.Deep))
	b.Deep = append(b.Deep, p.Deep)
}

var baseAppValues = [flow.AppFieldCount][]byte{
	flow.RoundTrip:     {0, 0, 0, 71},
	flow.ServerName:    []byte("tls.example.com"),
	flow.JA4:           []byte("t13d1516h2_8daaf6152771_e5627efa2ab1"),
	flow.ALPN:          []byte("h2"),
	flow.ServerVersion: {3, 4},
	flow.DNSName:       []byte("dns.example.com"),
	flow.DNSType:       {0, 28},
	flow.DNSCode:       {5},
	flow.DNSAnswer:     []byte("2001:db8::53"),
	flow.HTTPHost:      []byte("http.example.com"),
	flow.HTTPMethod:    []byte("GET"),
	flow.HTTPTarget:    []byte("/" + strings.Repeat("a", 254)), // the shortest that takes three octets of length
	flow.HTTPUserAgent: []byte("agent/1.0"),
	flow.HTTPStatus:    {1, 148},
	flow.SSHClient:     []byte("SSH-2.0-client"),
	flow.SSHServer:     []byte("SSH-2.0-server"),
}

// recordOfEachPart returns records that each differ from a plain one in one optional part.
func recordOfEachPart() *flow.Batch {
	b := &flow.Batch{
		Egress:   []uint32{21, 22, 23},
		Metadata: flow.AppendMetadata(nil, baseAppFields, &baseAppValues),
		Reverse: []flow.Reverse{{}, {Ingress: 31, Egress: 32, Counters: flow.Counters{
			Packets: 7_000_000_003, Octets: 8_000_000_004,
			Start: goldenTime + 2_375_000_000, End: goldenTime + 3_500_000_000,
			TCPFlags: 18, TOS: 72, MinTTL: 121, MaxTTL: 128,
		}}},
	}
	vlans := [flow.MaxVLANs]uint16{101, 102, 103}
	for _, change := range []func(r *flow.Record){
		func(*flow.Record) {},
		func(r *flow.Record) { r.Outbound = true }, // a second plain record takes the encoder's fast path
		func(r *flow.Record) { r.MACs = flow.MACs{} },
		toIPv6,
		func(r *flow.Record) { r.Protocol, r.DstPort = flow.ICMP, 3<<8|13 },
		func(r *flow.Record) {
			toIPv6(r)
			r.Protocol, r.DstPort = flow.ICMPv6, 1<<8|4
		},
		func(r *flow.Record) { r.VLANs, r.VLANCount = vlans, 1 },
		func(r *flow.Record) { r.VLANs, r.VLANCount = vlans, 2 },
		func(r *flow.Record) { r.VLANs, r.VLANCount = vlans, 3 },
		func(r *flow.Record) { pushLabels(b, r, 1) },
		func(r *flow.Record) { pushLabels(b, r, 2) },
		func(r *flow.Record) { pushLabels(b, r, 5) },
		func(r *flow.Record) { r.Tunnel, r.TunnelID = flow.GREKey, 201 },
		func(r *flow.Record) { r.Tunnel, r.TunnelID = flow.VNI, 202 },
		func(r *flow.Record) { r.Tunnel, r.TunnelID = flow.TEID, 203 },
		func(r *flow.Record) { r.Tunnel, r.TunnelID = flow.ERSPANSession, 204 },
		func(r *flow.Record) { r.EgressAt, r.EgressCount = 2, 1 },
		func(r *flow.Record) { r.EgressAt, r.EgressCount = 1, 2 },
		func(r *flow.Record) { r.EgressCount, r.AllEgress = 3, true },
		func(r *flow.Record) { r.Biflow, r.ReverseAt = true, 1 },
		func(r *flow.Record) { r.MetadataAt = 1 },
		func(r *flow.Record) {
			r.Aggregation = flow.KeepPrefix(flow.Source, 24)
			r.Src, r.Dst = [16]byte{192, 0, 2}, [16]byte{}
		},
		func(r *flow.Record) {
			toIPv6(r)
			r.Aggregation = flow.KeepPrefix(flow.Destination, 48)
			r.Src, r.Dst[15] = [16]byte{}, 0
		},
		func(r *flow.Record) { // an aggregate of any ICMP type
			r.Aggregation = flow.KeepNoAddress
			r.Tuple = flow.Tuple{Protocol: flow.ICMP, Version: 4}
		},
	} {
		r := plainRecord()
		change(&r)
		b.Records = append(b.Records, r)
	}
	return b
}

// encodeEachPart returns a file with every kind of record: a domain in milliseconds, and then one in nanoseconds.
func encodeEachPart(t *testing.T) (file []byte) {
	collect := func(message []byte, _ flow.Tally) { file = append(file, message...) }
	batch := recordOfEachPart()
	e := NewEncoder(Config{
		Domain: 41, Sample: 42, ActiveTimeout: 43 * time.Second, IdleTimeout: 43001 * time.Millisecond,
		Metadata:   baseAppFields,
		Interfaces: func() []Interface { return []Interface{{11, "mirror0"}, {21, "uplink1"}} },
	}, ipfix.MaxMessage, collect)
	e.Now = 1_700_000_060
	Must(t, BeginFile(e.Writer, &manifest.Head{Checksums: true, Version: "1.0", Host: "probe.example.com"}))
	e.Describe()
	e.Encode(batch)
	e.Statistics(&Statistics{
		Messages: 51, Records: 52, Octets: 53,
		Ignored: 54, IgnoredDuring: goldenWindow(5*time.Second, 6*time.Second),
		NotSent:       flow.Tally{Records: 55, Packets: 56, Octets: 57},
		NotSentDuring: goldenWindow(7*time.Second, 8*time.Second),
	})
	Must(t, EndFile(e.Writer, &Ending{
		Window: e.Window, FirstExport: 1_700_000_010, Tail: manifest.Tail{Records: uint64(len(batch.Records))},
	}))

	e = NewEncoder(Config{Domain: 45, Nanoseconds: true}, ipfix.MaxMessage, collect)
	e.Now = 1_700_000_061
	biflow := plainRecord()
	biflow.Biflow, biflow.ReverseAt = true, 1
	batch.Records = []flow.Record{plainRecord(), biflow}
	e.Encode(batch)
	session := &manifest.Session{
		Transport: "dtls", Version: 10,
		Exporter:             netip.MustParseAddrPort("192.0.2.9:50000"),
		Collector:            netip.MustParseAddrPort("[2001:db8::9]:4740"),
		ExporterCertificate:  []byte("exporter"),
		CollectorCertificate: []byte("collector"),
	}
	ending := &Ending{Window: e.Window, Nanoseconds: true, FirstExport: 1_700_000_011, Session: session}
	Must(t, EndFile(e.Writer, ending))
	return file
}

// Collectors depend on these bytes. The golden file was checked against what ipfixDump reads from it.
func TestEachPartIsEncodedAsInTheGoldenFile(t *testing.T) {
	got := encodeEachPart(t)
	if *update {
		Must(t, os.WriteFile(goldenFile, got, 0o644))
	}
	want := Read(t, goldenFile)
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	excerpt := func(b []byte) string { return hex.EncodeToString(b[at:min(at+32, len(b))]) }
	t.Errorf("got %d octets, want %d; from offset %d:\ngot  %s\nwant %s",
		len(got), len(want), at, excerpt(got), excerpt(want))
}
