// Package meter is the metering process: it runs a worker for each source,
// which decodes frames and counts them in its own shard of the flow cache, and
// it carries the expired flows to the sinks.
package meter

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"

	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache"
	"flowprobe/internal/host/wakeup"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// waitingBatches is the length of a queue whose worker may wait for it.
const waitingBatches = 16

// Config sets up a Meter.
type Config struct {
	Decode packet.Config
	Cache  flowcache.Config // MaxFlows and MaxNewFlows are shared out among the workers
	Apps   app.Protocols
	// Live capture never waits for a sink: each sink has a queue of
	// QueueRecords, and loses what doesn't fit. File input waits.
	Live         bool
	QueueRecords int
	// Aggregate has live capture aggregate a flood's new flows when a ring or a queue to the files is filling.
	Aggregate bool
	CPUs      []int // to pin the workers to, in turn
	// Cores is how many a file may keep busy. With one, the sinks work on the
	// worker's goroutine; with more, they and its shard each have their own.
	Cores int
}

// Meter is a metering process.
type Meter struct {
	cfg     Config
	workers []*worker
}

// New returns a meter with a worker for each source. The caller still has to
// close the sources, after Run.
func New(cfg Config, sources []Source) (*Meter, error) {
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed) // on failure none is allowed
	for _, cpu := range cfg.CPUs {
		if cpu < 0 || !allowed.IsSet(cpu) {
			return nil, fmt.Errorf("pin a worker to processor %d: this process may not run there (`taskset -cp $$` lists where it may)", cpu)
		}
	}
	m := &Meter{cfg: cfg}
	cfg.Decode.FragmentWait = min(cfg.Cache.IdleTimeout, packet.MaxFragmentWait)
	cfg.Decode.Segments = cfg.Apps != 0
	share := cfg.Cache
	share.MaxFlows = (share.MaxFlows + len(sources) - 1) / len(sources)
	share.MaxNewFlows = (share.MaxNewFlows + len(sources) - 1) / len(sources)
	for _, source := range sources {
		w := &worker{source: source, shard: &shard{}, decoder: packet.NewDecoder(cfg.Decode), idleTimeout: int64(cfg.Cache.IdleTimeout)}
		w.task.wait, w.task.segments = !cfg.Live, w.decoder.Segments
		w.live, _ = source.(liveSource)
		w.ring, _ = source.(ringSource)
		w.shard.aggregates, w.shard.sharesCPU = cfg.Aggregate, runtime.GOMAXPROCS(0) <= len(sources)
		if !cfg.Live && w.live == nil && cfg.Cores > 1 && cfg.Apps == 0 { // payloads last only until the next read
			w.pipeline = newPipeline()
		}
		var err error
		if w.shard.cache, err = flowcache.New(share, w.decoder.Interner.Encapsulations, w.shard.emit); err != nil {
			m.Close()
			return nil, err
		}
		m.workers = append(m.workers, w)
		if err := w.shard.inspect(cfg.Apps, cfg.Live); err != nil {
			m.Close()
			return nil, err
		}
	}
	return m, nil
}

// Close releases the flow cache.
func (m *Meter) Close() {
	for _, w := range m.workers {
		w.shard.cache.Close()
		if w.shard.apps != nil {
			w.shard.apps.Close()
		}
	}
}

// Run meters until the sources end, ctx is cancelled or a sink fails. It then
// exports every open flow and closes the sinks. It may be called once.
func (m *Meter) Run(ctx context.Context, sinks []Sink) (Stats, error) {
	ctx, abort := context.WithCancel(ctx)
	var metering, delivering sync.WaitGroup
	delivering.Go(func() {
		<-ctx.Done()
		for _, w := range m.workers {
			w.source.Stop()
		}
	})
	done := make(chan struct{})
	dispatchers := make([]*dispatcher, len(sinks))
	for i, sink := range sinks {
		dispatchers[i] = m.connect(sink, abort)
		delivering.Go(func() { dispatchers[i].run(done) })
	}
	for _, w := range m.workers {
		if m.sinksAreInline() || m.cfg.Live && w.shard.sharesCPU {
			w.shard.spareLastCopy()
		}
	}
	errs := make([]error, len(m.workers))
	for i, w := range m.workers {
		if w.pipeline != nil {
			metering.Go(func() { w.pipeline.run(w.shard) })
		}
		metering.Go(func() {
			if cpus := m.cfg.CPUs; len(cpus) > 0 {
				errs[i] = pin(cpus[i%len(cpus)])
				if errs[i] != nil {
					abort()
				}
			}
			errs[i] = errors.Join(errs[i], w.run())
			if errs[i] != nil {
				abort()
			}
		})
	}
	metering.Wait()
	close(done)
	abort()
	delivering.Wait()

	var stats Stats
	for _, w := range m.workers {
		stats.add(&w.shard.stats)
	}
	for _, o := range dispatchers {
		errs = append(errs, o.err)
	}
	return stats, errors.Join(errs...)
}

// connect gives a sink a queue from each worker.
func (m *Meter) connect(sink Sink, abort func()) *dispatcher {
	var selection Selection
	if s, ok := sink.(Selective); ok {
		selection = s.Selection()
	}
	batches, inline := waitingBatches, m.sinksAreInline()
	if inline {
		batches = 1
	} else if m.cfg.Live && !selection.None {
		batches = max(2, m.cfg.QueueRecords/flow.BatchSize/len(m.workers))
	}
	o := &dispatcher{sink: sink, abort: abort, latest: make([]Progress, len(m.workers)), filled: wakeup.New()}
	o.state = o.queueState
	for _, w := range m.workers {
		q := newQueue(batches, m.cfg.Apps != 0 && !selection.None, o.filled.Send)
		if inline { // while the records are still in the processor's cache
			q.filled = o.deliverAll
		}
		q.Selection = selection
		if store, ok := sink.(Store); ok && store.WritesFiles() && m.cfg.Live {
			w.shard.files.queue = q
		}
		w.shard.queues, o.queues = append(w.shard.queues, q), append(o.queues, q)
	}
	return o
}

// sinksAreInline reports whether the one worker's goroutine does the sinks' work too.
func (m *Meter) sinksAreInline() bool { return !m.cfg.Live && m.cfg.Cores == 1 && len(m.workers) == 1 }
