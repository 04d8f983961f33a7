package source_test

import (
	"errors"
	"slices"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/source"
)

func TestAnErrorFromOnRecordEndsTheReadingAndIsNotBlamedOnTheFile(t *testing.T) {
	message := MessageOf(0, "0002 000c 0100 0001 0007 0002  0100 0008 0035 0050")
	datagram := Ether(To4, UDP(1, 4739), Raw(0, 0, message...))
	errFull := errors.New("the disk is full")
	for name, content := range map[string][]byte{
		"f.ipfix": slices.Concat(message, message),
		"f.jsonl": []byte(`{"ipVersion":4}` + "\n" + `{"ipVersion":6}`),
		"f.pcap":  CaptureOf(0, datagram, datagram),
	} {
		calls := 0
		s := source.Source{OnDamage: func(_ string, err error) { t.Errorf("%s: got the damage %v", name, err) }}
		s.OnRecord = func(*ipfix.Record, view.Lazy) error {
			calls++
			return errFull
		}
		err := s.Read(Write(t, name, content))
		if !errors.Is(err, source.ErrStopped) || !errors.Is(err, errFull) || err.Error() != errFull.Error() {
			t.Errorf("%s: got %v, want %q as an ErrStopped", name, err, errFull)
		}
		Equal(t, name+": calls of OnRecord", calls, 1)
	}
}

func TestAListWithoutItsTemplateIsDamageAndItsRecordIsKept(t *testing.T) {
	path := Write(t, "f.ipfix", MessageOf(0, "0002 000c 0100 0001 0124 ffff  0100 000a 05 ff 0101 0035"))
	var damage error
	records := 0
	s := source.Source{OnDamage: func(_ string, err error) { damage = errors.Join(damage, err) }}
	s.OnRecord = func(*ipfix.Record, view.Lazy) error {
		records++
		return nil
	}
	Must(t, s.Read(path))
	Fails(t, damage, "a list in a record of template 256 needs template 257")
	Equal(t, "records", records, 1)
}
