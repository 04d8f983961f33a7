package exporter

import "flowprobe/internal/flow"

// receipt is a message that counts as delivered.
type receipt struct {
	flows flow.Tally
	data  []byte // if it may be sent again
	mark  int64  // the byte or the time at which it ended
	again bool   // it was in doubt before
}

// receipts are the latest messages of a connection, which its end may put in doubt.
type receipts struct {
	all   []receipt
	room  int // for data; 0 keeps none
	used  int
	bare  int   // the first so many have no data
	cause error // of the doubt, if the connection's error doesn't tell it
}

// maxReceipts bounds the memory for a long trickle of small messages.
const maxReceipts = 1 << 16

func (e *Exporter) newReceipts() receipts {
	if !e.target.resend {
		return receipts{}
	}
	return receipts{room: e.room(maxResend)}
}

func (r *receipts) add(m *queuedMessage, mark int64) {
	if m.flows.Records == 0 {
		return
	}
	r.all, r.used = append(r.all, receipt{m.flows, m.data, mark, m.doubtful}), r.used+len(m.data)
	for ; r.used > r.room || len(r.all) > maxReceipts && r.bare < 2; r.bare++ {
		r.used -= len(r.all[r.bare].data)
		r.all[r.bare].data = nil
	}
	if len(r.all) > maxReceipts {
		r.all[1].flows.Add(r.all[0].flows)
		r.all, r.bare = r.all[1:], r.bare-1
	}
}

// confirm forgets the messages up to a mark.
func (r *receipts) confirm(mark int64) {
	for len(r.all) > 0 && r.all[0].mark <= mark {
		r.used -= len(r.all[0].data)
		r.all[0].data = nil
		r.all, r.bare = r.all[1:], max(r.bare-1, 0)
	}
}
