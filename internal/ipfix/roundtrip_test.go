package ipfix

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// newCollectingWriter returns a Writer for domain 1, and the messages that it has emitted so far.
func newCollectingWriter(maxSize int) (*Writer, *[][]byte) {
	var messages [][]byte
	return NewWriter(1, maxSize, func(m []byte) { messages = append(messages, slices.Clone(m)) }), &messages
}

var (
	portTemplate    = &Template{ID: 256, Fields: []Field{{SourceTransportPort, 2}}}
	optionsTemplate = &Template{ID: 257, Scopes: 1, Fields: []Field{
		{SessionScope, 1}, {InterfaceName, VariableLength},
	}}
)

func TestSequenceNumbersCountDataRecords(t *testing.T) {
	w, messages := newCollectingWriter(MaxMessage)
	w.Announce(portTemplate)
	w.Announce(optionsTemplate)
	w.Flush()
	for _, flows := range []int{3, 0, 2, 1} {
		for range flows {
			w.Write(portTemplate, []byte{0, 1})
		}
		if flows == 0 {
			w.Write(optionsTemplate, []byte{0, 0})
		}
		w.Flush()
	}
	var got []uint32
	for _, m := range *messages {
		got = append(got, be.Uint32(m[8:]))
	}
	EqualSlices(t, "sequence numbers", got, []uint32{0, 0, 3, 4, 6})
}

func TestMessagesKeepTheirSizeAndLoseNothing(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		size := 400 + random.IntN(300)
		w, messages := newCollectingWriter(size)
		var want, got []string
		for range 100 {
			if value := make([]byte, random.IntN(300)); len(value)%2 == 0 {
				w.Write(optionsTemplate, AppendVariable([]byte{0}, value))
				want = append(want, fmt.Sprint([][]byte{{0}, value}))
			} else {
				w.Write(portTemplate, []byte{1, byte(len(value))})
				want = append(want, fmt.Sprint([][]byte{{1, byte(len(value))}}))
			}
		}
		w.Flush()
		s := Session{
			OnRecord:  func(r *Record) { got = append(got, fmt.Sprint(r.Values)) },
			OnProblem: func(err error) { t.Fatal(err) },
		}
		for _, m := range *messages {
			AtMost(t, "length of a message", len(m), size)
			s.Decode(m)
		}
		EqualSlices(t, fmt.Sprint("records of seed ", seed), got, want)
	}
}

func TestNanosecondsSurviveTheNTPForm(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 10000 {
		nanos := random.Int64N(1 << 32 * 1e9)
		Equal(t, "time", TypeDateTimeNanoseconds.Time(be.AppendUint64(nil, NTP(nanos))).UnixNano(), nanos)
	}
	Equal(t, "half a second into 1970", NTP(5e8), 0x83aa7e80_80000000)
}

func FuzzSession(f *testing.F) {
	f.Add(Hex("000a 002a 00000000 00000000 00000001" +
		"0002 000c 0100 0001 0123 ffff  0100 000e 09 03 000e 0004 00000001"))
	f.Fuzz(func(t *testing.T, message []byte) {
		s := Session{OnProblem: func(error) {}, OnRecord: func(r *Record) {
			Equal(t, "values", len(r.Tree()), len(r.Template.Fields))
		}}
		s.Decode(message)
		s.Decode(message)
	})
}
