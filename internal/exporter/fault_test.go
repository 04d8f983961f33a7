package exporter

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/testenv"
)

// filled is a message of one record, which repeats its number over three sectors.
func filled(n byte) (message []byte) {
	w := ipfix.NewWriter(1, ipfix.MaxMessage, func(m []byte) { message = slices.Clone(m) })
	ipfix.NewBuilder(256, 0).Unsigned(ipfix.PacketDeltaCount, 1).Fixed(ipfix.DataLinkFrameSection, slices.Repeat([]byte{n}, 1600)).Add(w)
	w.Flush()
	return message
}

// progress has a bit for each message.
type progress struct{ spooled, delivered uint32 }

func bits(messages []*queuedMessage) (set uint32) {
	for _, m := range messages {
		set |= 1 << m.data[len(m.data)-1]
	}
	return set
}

// spoolRun takes the steps of the sending goroutine in a fixed order: an
// outage, a part of the delivery, another outage, and the end of the run.
func spoolRun(t *testing.T, d *faultdisk.Disk, root string, p *progress) {
	s, err := openSpool(d, root, "to", 96<<10)
	if err != nil {
		return
	}
	e := &Exporter{spool: s, target: &Target{}, cancel: func() {}}
	e.status.Waiting = s.flows()
	found, sent := e.status.Waiting.Records, byte(4)
	send := func(n int) {
		for range n {
			sent++
			e.Send(filled(sent), flow.Tally{Records: 1, Packets: 1})
		}
	}
	spill := func() {
		before := bits(e.backlog)
		e.spill(true)
		p.spooled |= before &^ bits(e.backlog)
		p.spooled |= bits(slices.DeleteFunc(slices.Clone(e.inFlight), func(m *queuedMessage) bool { return !m.spooled }))
	}
	deliver := func(n int) {
		messages := e.next(0)
		n = min(n, len(messages))
		p.delivered |= bits(messages[:n])
		e.delivered(messages[:n]...)
	}
	send(2)
	spill()
	send(3)
	spill()
	for range 5 {
		deliver(9)
	}
	send(3)
	deliver(1)
	send(1)
	spill()
	deliver(1)
	send(1)
	spill()
	e.next(1 << 20) // as beside messages that a partition holds up
	e.next(1 << 20)
	spill()
	send(1)
	e.Close()
	status := e.Status()
	Equal(t, "delivered + lost + spooled", status.Delivered.Records+status.Lost.Records+status.Waiting.Records, found+uint64(sent)-4)
	if status.Lost.Records == 0 {
		p.spooled = 1<<(sent+1) - 2
	}
}

// drain sends all that a spool has, and checks it against what was promised.
func drain(d *faultdisk.Disk, root string, p progress) error {
	s, err := openSpool(d, root, "to", 96<<10)
	if err != nil {
		return err
	}
	e := &Exporter{spool: s, target: &Target{}, cancel: func() {}}
	defer e.Close()
	var order []byte
	for messages := e.next(0); len(messages) > 0; messages = e.next(0) {
		for _, m := range messages {
			n := m.data[len(m.data)-1]
			if !slices.Equal(m.data, filled(n)) {
				return fmt.Errorf("message %d is sent torn", n)
			}
			if p.delivered&(1<<n) == 0 {
				order = append(order, n)
			}
			p.delivered |= 1 << n
		}
		e.delivered(messages...)
	}
	if gone := (p.spooled | 0b11110) &^ p.delivered; gone != 0 || !slices.IsSorted(order) {
		return fmt.Errorf("the messages %b are gone, and the order is %v", gone, order)
	}
	return nil
}

func TestEveryFaultAtEveryOperationLosesNothingThatWasSpooled(t *testing.T) {
	Log(t)
	root := faultdisk.TempDir(t)
	sweep := faultdisk.Sweep[progress]{
		Dir: filepath.Join(root, "to"),
		Start: faultdisk.Image{
			fmt.Sprintf(spoolName, firstNumber):   slices.Concat(filled(1), filled(2)),
			fmt.Sprintf(spoolName, firstNumber+1): slices.Concat(filled(3), filled(4)),
		},
		Run:   func(d *faultdisk.Disk, p *progress) { spoolRun(t, d, root, p) },
		Check: func(d *faultdisk.Disk, _ faultdisk.Fault, p progress) error { return drain(d, root, p) },
	}
	t.Log(sweep.Try(t), "points")
}
