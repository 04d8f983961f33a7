package manifest

import (
	"strings"
	"testing"
	"time"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

func TestLinksAsPeopleGiveThem(t *testing.T) {
	digest := strings.Repeat("9f", 32)
	for text, want := range map[string]ChainLink{
		"7":                            {7, ""},
		"7:" + strings.ToUpper(digest): {7, digest},
		digest:                         {0, digest},
	} {
		var link ChainLink
		Must(t, link.Set(text))
		Equal(t, text, link, want)
	}
	for _, text := range []string{"", "0", "7:", "7:9f", "-1", strings.Repeat("9", 19)} {
		Fails(t, new(ChainLink).Set(text), "POSITION:SHA256")
	}
}

func TestNamesSortByTimeAndTellTheirPosition(t *testing.T) {
	name := Name("flows", time.Date(2026, 12, 20, 13, 0, 0, 0, time.FixedZone("", 3600)), 42)
	Equal(t, "name", name, "flows-20261220T120000Z-0000000042.ipfix")
	for text, want := range map[string]uint64{
		name: 42, name + ".gz": 42,
		name + ".p7s": 0, name + ".1.part": 0, "flows.ipfix": 0,
	} {
		_, position := ParseName(text)
		Equal(t, text, position, want)
	}
}

func TestANoteIsReadBackUnlessItIsTooLong(t *testing.T) {
	record, err := Note{Tail: &Tail{Records: 5}}.Record(256)
	Must(t, err)
	var read *Note
	reader := ipfix.Session{OnRecord: func(r *ipfix.Record) { read = From(r) }}
	w := ipfix.NewWriter(1, ipfix.MaxMessage, reader.Decode)
	record.Add(w)
	w.Flush()
	Equal(t, "format", read.Format, Format)
	Equal(t, "records", read.Tail.Records, 5)
	_, err = Note{Head: &Head{Host: strings.Repeat("x", MaxNote)}}.Record(256)
	Fails(t, err, "the limit is 60000")
}

func TestJoinedPeriodsKeepWhatWasGivenUp(t *testing.T) {
	period := func(from, to int64) *Period {
		aggregated := &Aggregated{From: time.Unix(from, 0), To: time.Unix(to, 0), Packets: 5}
		aggregated.Causes = map[string]uint64{"ring": 5}
		return &Period{Aggregated: aggregated, MetadataGivenUp: map[string]uint64{"overload": 2}}
	}
	joined := Join(Join(period(30, 40), &Period{}), period(10, 20))
	Equal(t, "aggregated from", joined.Aggregated.From.Unix(), 10)
	Equal(t, "aggregated to", joined.Aggregated.To.Unix(), 40)
	Equal(t, "aggregated packets", joined.Aggregated.Packets, 10)
	DeepEqual(t, "causes", joined.Aggregated.Causes, map[string]uint64{"ring": 10})
	DeepEqual(t, "metadata given up", joined.MetadataGivenUp, map[string]uint64{"overload": 4})
}
