package meter

import (
	"sync/atomic"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
	"flowprobe/internal/host/wakeup"
)

const (
	// pipelineTasks is about a millisecond of work.
	pipelineTasks = 256
	// publishEvery is how many tasks the shard hears of at once.
	publishEvery = pipelineTasks / 8
)

// pipeline carries tasks from a worker that reads a file to its shard, on
// another core. Waking a thread costs as much as hundreds of packets, and so does
// a few cache lines' trip between cores, one by one. So all goes in bulk.
type pipeline struct {
	tasks [pipelineTasks]task
	// Storing a position publishes the tasks before it.
	published, done atomic.Uint64
	wakeAt          atomic.Uint64 // the worker sleeps until so many are done
	work, room      wakeup.Signal
	_               [64]byte
	// The worker's own:
	submitted, seenDone uint64
}

func newPipeline() *pipeline { return &pipeline{work: wakeup.New(), room: wakeup.New()} }

// submit copies a task. The shard hears of an urgent one at once.
func (p *pipeline) submit(t *task, urgent bool) {
	if p.submitted-p.seenDone == pipelineTasks {
		p.await(pipelineTasks / 2)
	}
	to := &p.tasks[p.submitted%pipelineTasks]
	to.account, to.then, to.wait = t.account, t.then, t.wait
	send(&to.packets, &t.packets)
	p.submitted++
	if urgent || p.submitted%publishEvery == 0 {
		p.publish()
	}
}

// send copies the parts of a batch that are in use.
func send(to, from *flow.Descriptors) {
	var kinds uint64
	packets := from.Packets[:from.Len]
	for i := range packets {
		kinds |= packets[i].Key.Rest
	}
	to.Len = from.Len
	prefetch.Stream(to.Packets[:], packets)
	if kinds&flow.IsIPv6 != 0 {
		prefetch.Stream(to.Addresses[:], from.Addresses[:from.Len])
	}
	if kinds&(flow.OwnEncapsulation|flow.IsOutbound) != 0 {
		prefetch.Stream(to.Extras[:], from.Extras[:from.Len])
	}
}

func (p *pipeline) publish() {
	prefetch.Fence()
	p.published.Store(p.submitted)
	p.work.Send()
}

// await returns when no more than so many tasks are undone.
func (p *pipeline) await(undone uint64) {
	goal := p.submitted - undone
	p.wakeAt.Store(goal)
	for p.seenDone = p.done.Load(); p.seenDone < goal; p.seenDone = p.done.Load() {
		p.publish()
		<-p.room
	}
}

// run does the tasks, up to the last.
func (p *pipeline) run(s *shard) {
	for at := uint64(0); ; {
		end := p.published.Load()
		if at == end {
			<-p.work
		}
		for at < end {
			t := &p.tasks[at%pipelineTasks]
			if at+1 < end {
				prefetch.Load(p.tasks[(at+1)%pipelineTasks].packets.Packets[:])
			}
			s.do(t)
			if t.then == drain {
				return
			}
			at++
			p.done.Store(at)
			if at == p.wakeAt.Load() {
				p.room.Send()
			}
		}
	}
}
