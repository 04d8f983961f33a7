package meter

import (
	"sync/atomic"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/prefetch"
	"flowprobe/internal/host/wakeup"
)

const (
	// pipelineTasks is the size of the ring: about a millisecond of work.
	pipelineTasks = 256
	// publishEvery is how many tasks are published at once, unless one is urgent.
	publishEvery = pipelineTasks / 8
)

// pipeline is a ring that carries tasks from a worker that reads a file to its shard, on another core. Waking a
// thread costs as much as counting hundreds of packets, and so does moving a few cache lines between cores one by
// one. Tasks are therefore published and awaited in bulk.
type pipeline struct {
	tasks [pipelineTasks]task
	// published counts the tasks that the shard may read, and done those whose slots the worker may reuse.
	published, done atomic.Uint64
	wakeAt          atomic.Uint64 // the value of done that the worker is waiting for
	work, room      wakeup.Signal // wake the shard, and the worker
	_               [64]byte      // keeps the worker's own fields off the shared cache line
	// These belong to the worker: the tasks that it has written, and the value of done when it last looked.
	submitted, seenDone uint64
}

func newPipeline() *pipeline { return &pipeline{work: wakeup.New(), room: wakeup.New()} }

// submit copies a task into the ring, and waits for room if it is full. An urgent task is published at once.
func (p *pipeline) submit(t *task, urgent bool) {
	if p.submitted-p.seenDone == pipelineTasks {
		p.await(pipelineTasks / 2)
	}
	to := &p.tasks[p.submitted%pipelineTasks]
	to.totals = t.totals
	to.then, to.wait = t.then, t.wait
	copyDescriptors(&to.packets, &t.packets)
	p.submitted++
	if urgent || p.submitted%publishEvery == 0 {
		p.publish()
	}
}

// copyDescriptors copies the parts of a batch that are in use.
func copyDescriptors(to, from *flow.Descriptors) {
	var flags uint64
	packets := from.Packets[:from.Len]
	for i := range packets {
		flags |= packets[i].Key.Rest
	}
	to.Len = from.Len
	prefetch.Stream(to.Packets[:], packets)
	if flags&flow.IsIPv6 != 0 {
		prefetch.Stream(to.Addresses[:], from.Addresses[:from.Len])
	}
	if flags&(flow.OwnEncapsulation|flow.IsOutbound) != 0 {
		prefetch.Stream(to.Extras[:], from.Extras[:from.Len])
	}
}

// publish lets the shard read all tasks submitted so far, and wakes it.
func (p *pipeline) publish() {
	prefetch.Fence()
	p.published.Store(p.submitted)
	p.work.Send()
}

// await blocks until at most the given number of submitted tasks are still pending.
func (p *pipeline) await(pending uint64) {
	goal := p.submitted - pending
	p.wakeAt.Store(goal)
	for p.seenDone = p.done.Load(); p.seenDone < goal; p.seenDone = p.done.Load() {
		p.publish()
		<-p.room
	}
}

// run does the tasks on the shard's goroutine. It returns after the task that drains the cache.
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
