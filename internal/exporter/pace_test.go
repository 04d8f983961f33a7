package exporter

import (
	"fmt"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

func TestTheDefaultPaceYieldsOnlyToSaveRecords(t *testing.T) {
	intervals := func(rate int, urgent bool) (all string) {
		e := &Exporter{target: &Target{rate: rate}}
		e.Urgent.Store(urgent)
		for _, e.bytes = range []int{0, 7 << 20, 11 << 20, 15 << 20, MaxBacklog} {
			all += fmt.Sprint(" ", e.interval())
		}
		return all
	}
	Equal(t, "live", intervals(-1, true), " 200µs 200µs 100µs 0s 0s")
	Equal(t, "from a file", intervals(-1, false), " 200µs 200µs 200µs 200µs 200µs")
	Equal(t, "with a rate", intervals(1000, true), " 1ms 1ms 1ms 1ms 1ms")
}

func TestReceiptsStayWithinTheirRoomAndKeepTheirCounts(t *testing.T) {
	r, m := receipts{room: 25}, &queuedMessage{data: make([]byte, 10), flows: flow.Tally{Records: 1}}
	for mark := range int64(maxReceipts + 100) {
		r.add(m, mark)
	}
	r.confirm(49)
	var records, bytes int
	for _, one := range r.all {
		records, bytes = records+int(one.flows.Records), bytes+len(one.data)
	}
	Equal(t, "receipts, records and bytes", [3]int{len(r.all), records, bytes}, [3]int{maxReceipts, maxReceipts + 100, 20})
	r.confirm(maxReceipts + 98)
	Equal(t, "the last", fmt.Sprint(len(r.all), r.used), "1 10")
}
