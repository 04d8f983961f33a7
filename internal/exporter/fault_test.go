package exporter

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/lab/faultdisk"
	. "flowprobe/internal/lab/testenv"
)

// numbered returns a message of one record, which repeats the number n over three sectors of the disk.
func numbered(n byte) (message []byte) {
	w := ipfix.NewWriter(1, ipfix.MaxMessage, func(m []byte) { message = slices.Clone(m) })
	filler := slices.Repeat([]byte{n}, 1600)
	ipfix.NewBuilder(256, 0).Unsigned(ipfix.PacketDeltaCount, 1).Fixed(ipfix.DataLinkFrameSection, filler).Add(w)
	w.Flush()
	return message
}

func numberOf(m *delivery.Message) byte { return m.Data[len(m.Data)-1] }

// progress is what a run has promised about its messages. Each set has bit n for the message with number n.
type progress struct{ spooled, delivered uint32 }

func setOf(messages []*delivery.Message) (set uint32) {
	for _, m := range messages {
		set |= 1 << numberOf(m)
	}
	return set
}

// openWithoutSender returns an Exporter with a small spool in root/to. The test plays the part of its sender.
func openWithoutSender(d *faultdisk.Disk, root string) (*Exporter, error) {
	target := &Target{endpoint: delivery.Endpoint{Name: "to"}, transport: transport{canSpool: true}}
	return newExporter(target, Config{Disk: d, SpoolDir: root, SpoolSize: 96 << 10})
}

// spoolRun takes the steps of the sending goroutine in a fixed order: an
// outage, a part of the delivery, another outage, and the end of the run.
func spoolRun(t *testing.T, d *faultdisk.Disk, root string, p *progress) {
	e, err := openWithoutSender(d, root)
	if err != nil {
		return
	}
	found := e.Status().Waiting.Records
	sent := byte(4) // the latest number; an earlier run has left the messages 1 to 4
	send := func(n int) {
		for range n {
			sent++
			e.Send(numbered(sent), flow.Tally{Records: 1, Packets: 1})
		}
	}
	spill := func() {
		before := setOf(e.queue.backlog)
		e.queue.spill(true)
		p.spooled |= before &^ setOf(e.queue.backlog)
		for _, m := range e.queue.inFlight {
			if m.Spooled {
				p.spooled |= 1 << numberOf(m)
			}
		}
	}
	deliver := func(n int) {
		messages := e.queue.next(0)
		n = min(n, len(messages))
		p.delivered |= setOf(messages[:n])
		sharedQueue{e}.Delivered(messages[:n]...)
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
	e.queue.next(1 << 20) // more messages go into flight, as when a Kafka partition holds some up
	e.queue.next(1 << 20)
	spill()
	send(1)
	e.Close()
	status := e.Status()
	accounted := status.Delivered.Records + status.Lost.Records + status.Waiting.Records
	Equal(t, "delivered + lost + spooled", accounted, found+uint64(sent)-4)
	if status.Lost.Records == 0 {
		p.spooled = 1<<(sent+1) - 2 // all messages
	}
}

// checkNextRun delivers all that the spool has. It fails if a message is torn, out of order, or missing though the
// previous run promised to have spooled it.
func checkNextRun(d *faultdisk.Disk, root string, p progress) error {
	e, err := openWithoutSender(d, root)
	if err != nil {
		return err
	}
	defer e.Close()
	var order []byte
	for messages := e.queue.next(0); len(messages) > 0; messages = e.queue.next(0) {
		for _, m := range messages {
			n := numberOf(m)
			if !slices.Equal(m.Data, numbered(n)) {
				return fmt.Errorf("message %d is sent torn", n)
			}
			if p.delivered&(1<<n) == 0 {
				order = append(order, n)
			}
			p.delivered |= 1 << n
		}
		sharedQueue{e}.Delivered(messages...)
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
			"spool-0000001000000000.ipfix": slices.Concat(numbered(1), numbered(2)),
			"spool-0000001000000001.ipfix": slices.Concat(numbered(3), numbered(4)),
		},
		Run:   func(d *faultdisk.Disk, p *progress) { spoolRun(t, d, root, p) },
		Check: func(d *faultdisk.Disk, _ faultdisk.Fault, p progress) error { return checkNextRun(d, root, p) },
	}
	t.Log(sweep.Try(t), "points")
}
