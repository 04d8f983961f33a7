package decode_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"testing"
	"time"
	"unicode/utf8"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/ipdr"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/report"
	"flowprobe/internal/query/source"
)

// fuzz reads any content, whole and then cut in half, and writes each record in every output form.
func fuzz(f *testing.F, seeds ...[]byte) {
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		defer LimitFuzzCPU(t)()
		var topConfig report.TopConfig
		if len(content)%2 == 1 {
			topConfig.By = append(field.Names(), "src/24", "basicList", "samplerId")
			topConfig.Every = units.IntervalOf(1000 * time.Hour)
			topConfig.Show = []string{"distinct:host", "mean:duration", "min:start", "sum:octetTotalCount"}
		}
		top, err := report.NewTop(topConfig)
		Must(t, err)
		topWorker := top.NewWorker()
		tableConfig := report.DumpConfig{Format: "table", Width: 1 + len(content)%100, Sort: "start", Scale: true}
		table, err := report.NewDump(io.Discard, tableConfig)
		Must(t, err)
		var encoder text.JSON
		var renumberer ipfix.Renumberer
		var options view.Options
		mux := ipfix.Mux{MaxSize: 1400, Withdraw: true, Emit: func(m []byte) { Must(t, ipfix.CheckSets(m)) }}

		s := source.Source{Merge: true, OnDamage: func(string, error) {}}
		s.OnRecord = func(r *ipfix.Record, viewOf view.Lazy) error {
			if line := encoder.AppendRecord(nil, r); !json.Valid(line) || !utf8.Valid(line) {
				t.Errorf("%s is not JSON", line)
			}
			if r.Template.IsOptions() {
				options.Remember(r)
			}
			mux.Write(renumberer.Renumber(r))
			ipdr.FromIPFIX(r)
			Must(t, table.Write(r, viewOf))
			topWorker.Take(r, viewOf)
			return nil
		}
		// Most inputs are refused. Only a panic, a hang or malformed output is a failure.
		_ = s.ReadContent("", bytes.NewReader(content))
		_ = s.ReadContent("", bytes.NewReader(content[:len(content)/2]))
		_ = top.Print(bufio.NewWriter(io.Discard)) // an input may rightly be refused, as for too many long flows
		top.Close()
		Must(t, table.Flush())
	})
}

func FuzzIPFIX(f *testing.F) {
	var gzipped bytes.Buffer
	z := gzip.NewWriter(&gzipped)
	_, err := z.Write(randomFile(3))
	Must(f, errors.Join(err, z.Close()))
	bzip2Block := []byte("BZh91AY&SY\x00\x00\x00\x00\x17rE8P\x90\x00\x00\x00\x00")
	fuzz(f, randomFile(1), randomFile(2), gzipped.Bytes(), bzip2Block)
}

func FuzzIPDR(f *testing.F) {
	fuzz(f, converted(f, randomFile(1), "xdr"), converted(f, randomFile(4), "xdr"))
}

func FuzzCapture(f *testing.F) {
	ip, file := traffic.IP("192.0.2.1", "192.0.2.2"), randomFile(5)
	overUDPAndTCP := traffic.Pcap(traffic.Spaced(time.Unix(1, 0), 0,
		traffic.Ether(ip, traffic.UDP(1, 2), traffic.Raw(0, 0, file...)),
		traffic.Ether(ip, traffic.TCP(1, 2, 0, 0), traffic.Raw(0, 0, file[:100]...)),
		traffic.Ether(ip, traffic.TCP(1, 2, 0, 100), traffic.Raw(0, 0, file[100:]...)),
	))
	const v9Templates = "0000 0014 0100 0003 00160004 00300002 013b0004" +
		"0001 0016 0101 0004 0008 00010004 00300002 00320004"
	const v9Records = "0101 000e 00000001 0001 00000064  0100 000e 00000001 0001 00000000"
	v9 := captureOfDatagrams(V9Packet(1, v9Templates), V9Packet(2, v9Records))
	fuzz(f, overUDPAndTCP, captureOfDatagrams(V5Packet(1000)), v9)
}

// captureOfDatagrams returns a capture in which each payload comes from a UDP port of its own, counted from 1.
func captureOfDatagrams(payloads ...[]byte) []byte {
	var frames [][]byte
	for i, payload := range payloads {
		frames = append(frames, traffic.Ether(To4, traffic.UDP(uint16(i+1), 2055), traffic.Raw(0, 0, payload...)))
	}
	return CaptureOf(time.Millisecond, frames...)
}
