package ipfix

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// setIDs lists the ids of the sets in each message.
func setIDs(messages [][]byte) string {
	all := make([][]uint16, len(messages))
	for i, m := range messages {
		for id := range Sets(m) {
			all[i] = append(all[i], id)
		}
	}
	return fmt.Sprint(all)
}

func TestAChecksumCountsTowardsTheSizeAndTheSequenceNumber(t *testing.T) {
	const size = 120
	w, messages := newCollectingWriter(size)
	w.Checksum = ChecksumTemplate(300)
	for range 100 {
		w.Write(portTemplate, []byte{0, 1})
	}
	w.Flush()
	d := newDecoder()
	for i, m := range *messages {
		if len(m) > size {
			t.Errorf("message %d has %d bytes, want at most %d", i, len(m), size)
		}
		Equal(t, "sequence number", int(be.Uint32(m[8:])), len(d.records))
		Equal(t, "checksum present and right", fmt.Sprint(d.Checksum(m)), "true true")
		d.Decode(m)
	}
	Equal(t, "records, with the checksums", len(d.records), 100+len(*messages))
}

func TestTemplatesAreSentAgainOnlyOnRequest(t *testing.T) {
	for _, c := range []struct {
		name   string
		repeat bool
		end    func(*Writer)
		want   string
	}{
		{"by default", false, (*Writer).Flush, "[[2 256] [256]]"},
		{"with RepeatTemplates", true, (*Writer).Flush, "[[2 256] [2 256]]"},
		{"after ForgetTemplates", false, (*Writer).ForgetTemplates, "[[2 256] [2 256]]"},
	} {
		w, messages := newCollectingWriter(MaxMessage)
		w.RepeatTemplates = c.repeat
		for range 2 {
			w.Write(portTemplate, []byte{0, 1})
			c.end(w)
		}
		Equal(t, "sets "+c.name, setIDs(*messages), c.want)
	}
}

func TestATemplateSharesAMessageWithItsFirstRecord(t *testing.T) {
	w, messages := newCollectingWriter(55) // after the first record, there is room for the second or for its template
	w.Write(portTemplate, []byte{0, 1})
	w.Write(optionsTemplate, []byte{0, 0})
	w.Flush()
	Equal(t, "sets", setIDs(*messages), "[[2 256] [3 257]]")
}

func TestRecordsBuiltInPlaceAreCounted(t *testing.T) {
	w, messages := newCollectingWriter(38)
	w.Write(portTemplate, []byte{0, 1})
	Equal(t, "room for another template's records", cap(w.Spare(optionsTemplate)), 0)
	w.buf = slices.Grow(w.buf, 100) // only the size of a message is to limit the room
	spare := w.Spare(portTemplate)
	Equal(t, "room", cap(spare), 4)
	w.Extend(len(append(spare, 0, 2, 0, 3)), 2)
	w.Write(portTemplate, []byte{0, 4})
	w.Flush()
	equalBytes(t, "messages", slices.Concat(*messages...), Hex(`
		000a 0026 00000000 00000000 00000001 0002 000c 0100 0001 0007 0002 0100 000a 0001 0002 0003
		000a 0016 00000000 00000003 00000001 0100 0006 0004`))
}

func TestMuxKeepsEachRecordsDomainAndExportTime(t *testing.T) {
	var got []string
	out := Session{OnRecord: func(r *Record) {
		got = append(got, fmt.Sprintf("%d@%d#%d", r.Header.Domain, r.Header.ExportTime, r.Header.Sequence))
	}}
	mux := Mux{MaxSize: MaxMessage, Emit: out.Decode}
	in := Session{OnRecord: mux.Write}
	for _, h := range []Header{
		{Domain: 1, ExportTime: 10}, {Domain: 1, ExportTime: 11},
		{Domain: 2, ExportTime: 11}, {Domain: 1, ExportTime: 11},
	} {
		Must(t, in.Assemble(h, 0, []Node{leaf(SourceTransportPort, "0035")}))
	}
	mux.Flush()
	Equal(t, "domain@time#sequence", strings.Join(got, " "), "1@10#0 1@11#1 2@11#0 1@11#2")
}

func TestMuxWithdrawsATemplateBeforeItRedefinesIt(t *testing.T) {
	const redefinition = "0002 000c 0100 0001 000b 0002  0100 0006 0050"
	for withdraw, want := range map[bool]string{false: redefinition, true: "0002 0008 0100 0000" + redefinition} {
		var last []byte
		mux := Mux{MaxSize: MaxMessage, Withdraw: withdraw, Emit: func(m []byte) { last = slices.Clone(m) }}
		d := newDecoder()
		d.OnRecord = mux.Write
		d.decodeSets(0, portDefinition+portRecord+redefinition)
		mux.Flush()
		equalBytes(t, fmt.Sprint("last message with Withdraw ", withdraw), last[HeaderLength:], Hex(want))
	}
}

func TestAMessageWithoutRoomForAChecksumGoesWithout(t *testing.T) {
	for _, size := range []int{MaxRecord - ChecksumRoom, MaxRecord - ChecksumRoom + 1, MaxRecord} {
		w, messages := newCollectingWriter(MaxMessage)
		w.Checksum = ChecksumTemplate(300)
		w.Write(&Template{ID: 301, Fields: []Field{{PaddingOctets, uint16(size)}}}, make([]byte, size))
		w.Write(portTemplate, []byte{0, 1})
		w.Flush()
		d := newDecoder()
		var checked []bool
		for _, m := range *messages {
			Equal(t, "length in the header", int(be.Uint16(m[2:])), len(m))
			Equal(t, "sequence number", int(be.Uint32(m[8:])), len(d.records))
			_, right := d.Checksum(m)
			checked = append(checked, right)
			d.Decode(m)
		}
		hasRoom := size+ChecksumRoom <= MaxRecord
		EqualSlices(t, "checksums for the template, the long record and the next", checked, []bool{true, hasRoom, true})
	}
}
