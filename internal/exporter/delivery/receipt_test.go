package delivery

import (
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

func TestReceiptsStayWithinTheirRoomAndKeepTheirCounts(t *testing.T) {
	r := Receipts{Room: 25}
	m := &Message{Data: make([]byte, 10), Flows: flow.Tally{Records: 1}}
	for position := range int64(maxReceipts + 100) {
		r.Add(m, position)
	}
	r.Confirm(49)
	var records, bytes int
	for _, receipt := range r.List {
		records += int(receipt.Flows.Records)
		bytes += len(receipt.Data)
	}
	Equal(t, "receipts", len(r.List), maxReceipts)
	Equal(t, "records", records, maxReceipts+100)
	Equal(t, "bytes", bytes, 20)
	r.Confirm(maxReceipts + 98)
	Equal(t, "receipts left", len(r.List), 1)
	Equal(t, "bytes left", r.used, 10)
}
