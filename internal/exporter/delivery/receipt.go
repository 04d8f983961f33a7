package delivery

import "flowprobe/internal/flow"

// maxReceipts bounds the memory for a long trickle of small messages. Beyond it, the oldest receipts are merged.
const maxReceipts = 1 << 16

// Receipt stands for a message that counts as delivered, but that the collector may not have read yet.
type Receipt struct {
	Flows  flow.Tally
	Data   []byte // nil unless the message was kept to be sent again
	Resent bool   // the message was already unconfirmed on an earlier connection

	position int64 // where the message ended, as an offset in the stream or as a time
}

// Receipts lists the latest messages of a connection. IPFIX has no acknowledgements, so these messages become
// unconfirmed if the connection breaks. The zero value keeps the counts of flows, but no data.
type Receipts struct {
	Room  int       // the most bytes of Data to keep; the newest messages are preferred
	List  []Receipt // oldest first
	Cause error     // why the messages are unconfirmed, if the connection's error does not say

	used        int // bytes of Data in List
	withoutData int // the number of receipts at the start of List whose Data was dropped
}

// Add appends a receipt for m, unless m has no flow records. Positions must not decrease from call to call.
func (r *Receipts) Add(m *Message, position int64) {
	if m.Flows.Records == 0 {
		return
	}
	r.List = append(r.List, Receipt{Flows: m.Flows, Data: m.Data, Resent: m.Unconfirmed, position: position})
	r.used += len(m.Data)
	mustMerge := len(r.List) > maxReceipts // only receipts without data can be merged
	for r.used > r.Room || mustMerge && r.withoutData < 2 {
		r.dropData(r.withoutData)
		r.withoutData++
	}
	if mustMerge {
		r.List[1].Flows.Add(r.List[0].Flows)
		r.List = r.List[1:]
		r.withoutData--
	}
}

// Confirm forgets the messages that ended at or before position, which the collector must have read.
func (r *Receipts) Confirm(position int64) {
	for len(r.List) > 0 && r.List[0].position <= position {
		r.dropData(0)
		r.List = r.List[1:]
		r.withoutData = max(r.withoutData-1, 0)
	}
}

func (r *Receipts) dropData(i int) {
	r.used -= len(r.List[i].Data)
	r.List[i].Data = nil
}
