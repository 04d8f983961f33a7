// Package meter is the metering process: it runs a worker for each source, which decodes frames and counts them in
// its own shard of the flow cache, and it carries the expired flows to the sinks.
//
// A worker reads and decodes, and gives its shard tasks. The shard puts batches of records into a queue for each
// sink, and each sink has a dispatcher that empties its queues. A worker and its shard share a goroutine, except
// that a pipeline may put the shard of a file on a second one.
package meter

import (
	"context"
	"errors"
	"runtime"
	"sync"

	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache"
	"flowprobe/internal/host/wakeup"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// waitingBatches is the length of a queue that needs no room for bursts: its worker waits when it is full, or it
// carries no records.
const waitingBatches = 16

// Config sets up a Meter.
type Config struct {
	Decode packet.Config
	Cache  flowcache.Config // MaxFlows and MaxNewFlows are shared out among the workers
	Apps   app.Protocols    // the applications whose metadata is read
	// Live says that the sources capture live. The workers then never wait for a sink: each sink has queues for
	// QueueRecords records in all, and loses what doesn't fit. Workers that read files wait.
	Live         bool
	QueueRecords int
	// Aggregate has live capture aggregate a flood's new flows when a ring or a queue to the files is filling.
	Aggregate bool
	// CPUs are the CPUs to pin the workers to, in turn. With none, the workers are not pinned.
	CPUs []int
	// Cores is how many cores the metering of a file may keep busy. With 1, the sinks run on the worker's
	// goroutine. With more, each sink has its own, and so has the shard unless it reads applications.
	Cores int
}

// Meter is a metering process. Its owner calls Run once, and then Close.
type Meter struct {
	cfg     Config
	workers []*worker
}

// New returns a meter with a worker for each source. The caller still has to
// close the sources, after Run.
func New(cfg Config, sources []Source) (*Meter, error) {
	if err := checkCPUs(cfg.CPUs); err != nil {
		return nil, err
	}
	m := &Meter{cfg: cfg}
	for _, source := range sources {
		if err := m.addWorker(source, len(sources)); err != nil {
			m.Close()
			return nil, err
		}
	}
	return m, nil
}

// addWorker adds the worker for a source, which is one of the given number of workers. After an error, Close
// releases what was set up.
func (m *Meter) addWorker(source Source, workers int) (err error) {
	cfg := m.cfg
	cfg.Decode.FragmentWait = min(cfg.Cache.IdleTimeout, packet.MaxFragmentWait)
	cfg.Decode.Segments = cfg.Apps != 0
	cfg.Cache.MaxFlows = (cfg.Cache.MaxFlows + workers - 1) / workers
	cfg.Cache.MaxNewFlows = (cfg.Cache.MaxNewFlows + workers - 1) / workers
	w := &worker{
		source:      source,
		shard:       &shard{mayAggregate: cfg.Aggregate, sharesCPU: runtime.GOMAXPROCS(0) <= workers},
		decoder:     packet.NewDecoder(cfg.Decode),
		idleTimeout: int64(cfg.Cache.IdleTimeout),
	}
	w.task.wait = !cfg.Live
	w.task.segments = w.decoder.Segments
	w.live, _ = source.(liveSource)
	w.ring, _ = source.(ringSource)
	if files, ok := source.(fileSource); ok {
		w.files = &fileClock{source: files, meter: w.meter}
	}
	// A shard that reads applications stays on the worker's goroutine: payloads last only until the next read.
	if !cfg.Live && w.live == nil && cfg.Cores > 1 && cfg.Apps == 0 {
		w.pipeline = newPipeline()
	}
	w.shard.cache, err = flowcache.New(cfg.Cache, w.decoder.Interner.Encapsulations, w.shard.emit)
	if err != nil {
		return err
	}
	m.workers = append(m.workers, w)
	return w.shard.enableApps(cfg.Apps, cfg.Live)
}

// Close releases the memory of the flow cache and of the application readers.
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
			w.shard.skipLastCopy()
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
	for _, d := range dispatchers {
		errs = append(errs, d.err)
	}
	return stats, errors.Join(errs...)
}

// connect gives a sink a queue from each worker, and returns the dispatcher that empties those queues.
func (m *Meter) connect(sink Sink, abort func()) *dispatcher {
	var selection Selection
	if s, ok := sink.(Selective); ok {
		selection = s.Selection()
	}
	batches := waitingBatches
	inline := m.sinksAreInline()
	if inline {
		batches = 1
	} else if m.cfg.Live && !selection.None {
		batches = max(2, m.cfg.QueueRecords/flow.BatchSize/len(m.workers))
	}
	d := &dispatcher{sink: sink, abort: abort, latest: make([]Progress, len(m.workers)), filled: wakeup.New()}
	d.state = d.queueState
	for _, w := range m.workers {
		q := newQueue(batches, m.cfg.Apps != 0 && !selection.None, d.filled.Send)
		if inline { // deliver at once, while the records are still in the CPU's cache
			q.filled = d.deliverAll
		}
		q.Selection = selection
		if store, ok := sink.(Store); ok && store.WritesFiles() && m.cfg.Live {
			w.shard.files.queue = q
		}
		w.shard.queues = append(w.shard.queues, q)
		d.queues = append(d.queues, q)
	}
	return d
}

// sinksAreInline reports whether there is a single worker whose goroutine also runs the sinks.
func (m *Meter) sinksAreInline() bool { return !m.cfg.Live && m.cfg.Cores == 1 && len(m.workers) == 1 }
