package flowcache

import (
	"slices"
	"time"
)

// leads are the candidates for lookup.lead. Some CPUs drop most of a burst of prefetches, and do best with a short
// lead. Others keep a hundred misses in flight, and need a long one to hide slow page walks, as in a virtual machine.
var leads = [...]int{16, 48, maxBatch}

const (
	// tunedFlows is the least number of flows that is worth tuning for. Fewer stay in the CPU's caches.
	tunedFlows = 1 << 14
	// A trial times trialRounds full batches with each lead, in turns. One begins every restBatches full batches.
	trialRounds, restBatches = 63, 1 << 14
)

// tuner chooses the lead that is fastest on this CPU and for this traffic. The lead changes no record.
type tuner struct {
	chosen  int           // an index into leads
	batch   int           // full batches since the latest trial began
	isTimed bool          // the current batch is part of a trial
	began   time.Duration // when the current batch began, since epoch
	took    [len(leads)][trialRounds]time.Duration
}

// epoch lets the tuner read the monotonic clock alone, which is cheaper than time.Now.
var epoch = time.Now()

// begin returns the lead for a batch of n packets, in a cache that holds the given number of flows.
func (t *tuner) begin(n, flows int) int {
	t.isTimed = false
	if flows < tunedFlows {
		return leads[0]
	}
	if n < maxBatch {
		return leads[t.chosen]
	}
	if t.batch >= len(leads)*trialRounds {
		t.batch = (t.batch + 1) % restBatches
		return leads[t.chosen]
	}
	t.isTimed = true
	t.began = time.Since(epoch)
	return leads[t.batch%len(leads)]
}

// end must be called when the batch is counted.
func (t *tuner) end() {
	if t.isTimed {
		t.addSample(time.Since(epoch) - t.began)
	}
}

// addSample records the time of a trial's batch. After the last, it chooses the lead with the lowest median, which
// an occasional interruption doesn't move.
func (t *tuner) addSample(took time.Duration) {
	t.took[t.batch%len(leads)][t.batch/len(leads)] = took
	t.batch++
	if t.batch < len(leads)*trialRounds {
		return
	}
	t.chosen = 0
	for i := range t.took {
		slices.Sort(t.took[i][:])
		if t.took[i][trialRounds/2] < t.took[t.chosen][trialRounds/2] {
			t.chosen = i
		}
	}
}
