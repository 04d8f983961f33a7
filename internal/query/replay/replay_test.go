package replay_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/exporter"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/replay"
	"flowprobe/internal/query/source"
)

func TestRecordsArriveWithoutWhatWasTrueOnlyOfTheirFiles(t *testing.T) {
	dir, files := Chain(t, nil, 4)
	for pace, least := range map[replay.Pace]time.Duration{
		{}:            0,
		{Rate: 20}:    140 * time.Millisecond,
		{Speed: 1200}: 130 * time.Millisecond,
	} {
		collector := ListenTCP(t, InOwnNamespace, "127.0.0.1:0", true)
		target, err := exporter.ParseTarget(collector.URL())
		Must(t, err)
		player, err := replay.New(t.Context(), []*exporter.Target{target}, pace)
		Must(t, err)
		inputs := fileset.Set{Source: &source.Source{}, Files: files}
		began := time.Now()
		Must(t, inputs.Read(player.Play))
		AtLeast(t, fmt.Sprintf("time taken at %+v", pace), time.Since(began), least)
		Equal(t, "delivered", player.Close()[0].Delivered.Records, 4)
		Equal(t, "records", Without(collector.Await(t, 4)), Without(Dump(t, dir)))
		Equal(t, "manifest records sent", strings.Count(collector.Streams()[0], "flowprobe"), 0)
	}
}

func TestNoTemplateIDIsReusedOverUDP(t *testing.T) {
	collector := ListenUDP(t, InOwnNamespace)
	target, err := exporter.ParseTarget(collector.URL())
	Must(t, err)
	player, err := replay.New(t.Context(), []*exporter.Target{target}, replay.Pace{})
	Must(t, err)
	inputs := fileset.Set{Source: &source.Source{}}
	for _, field := range []string{"0007", "000b", "0007"} {
		// Each file defines template 256 with this one field, and has a record of it.
		message := MessageOf(0, "0002 000c 0100 0001 "+field+" 0002 0100 0006 0035")
		inputs.Files = append(inputs.Files, Write(t, "f.ipfix", message))
	}
	Must(t, inputs.Read(player.Play))
	player.Close()
	collector.Await(t, 3)
	var got []string
	s := ipfix.Session{OnRecord: func(r *ipfix.Record) {
		got = append(got, fmt.Sprint(r.Template.ID, "=", r.Template.Fields[0].ID.Number()))
	}}
	for _, m := range Messages(t, collector.Stream.String()) {
		s.Decode(m)
	}
	Equal(t, "templates", strings.Join(got, " "), "256=7 32768=11 256=7")
}
