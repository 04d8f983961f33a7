package meter

import "sync/atomic"

// pipelineTasks is about a millisecond of work.
const pipelineTasks = 256

// pipeline carries tasks from a worker that reads a file to its shard, on
// another core. Waking a thread costs as much as hundreds of packets, so each
// side sleeps until the other has done half of the ring.
type pipeline struct {
	tasks [pipelineTasks]task
	// Storing a position publishes the tasks before it. Each has a cache line.
	submitted atomic.Uint64
	seenDone  uint64
	_         [48]byte
	done      atomic.Uint64
	_         [56]byte
	wakeAt    atomic.Uint64 // the worker sleeps until so many are done
	work      wakeup
	room      wakeup
}

func newPipeline() *pipeline { return &pipeline{work: newWakeup(), room: newWakeup()} }

func (p *pipeline) next() *task {
	at := p.submitted.Load()
	if at-p.seenDone == pipelineTasks {
		p.await(pipelineTasks / 2)
	}
	return &p.tasks[at%pipelineTasks]
}

// await returns when no more than so many tasks are undone.
func (p *pipeline) await(undone uint64) {
	goal := p.submitted.Load() - undone
	p.wakeAt.Store(goal)
	for p.seenDone = p.done.Load(); p.seenDone < goal; p.seenDone = p.done.Load() {
		p.work.send()
		<-p.room
	}
}

// submit wakes the shard if the task is urgent, or it has enough to do.
func (p *pipeline) submit(urgent bool) {
	if at := p.submitted.Add(1); urgent || at%(pipelineTasks/4) == 0 {
		p.work.send()
	}
}

// run does the tasks, up to the last.
func (p *pipeline) run(s *shard) {
	for at := uint64(0); ; {
		end := p.submitted.Load()
		if at == end {
			<-p.work
		}
		for at < end {
			t := &p.tasks[at%pipelineTasks]
			s.do(t)
			if t.then == drain {
				return
			}
			at++
			p.done.Store(at)
			if at == p.wakeAt.Load() {
				p.room.send()
			}
		}
	}
}
