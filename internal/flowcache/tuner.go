package flowcache

import (
	"slices"
	"time"
)

// leads are the candidates for lookup.lead. Some CPUs drop most of a burst of prefetches, and do best with a short
// lead. Others keep a hundred misses in flight, and need a long one to hide slow page walks, as in a virtual machine.
var leads = [...]int{16, 48, stride}

const (
	// tunedFlows is the least number of flows that is worth tuning for. Fewer stay in the CPU's caches.
	tunedFlows = 1 << 14
	// A trial times trialRounds full batches with each lead, in turns. restBatches follow before the next trial.
	trialRounds, restBatches = 63, 1 << 14
)

// tuner chooses the lead that is fastest on this CPU and for this traffic. The lead changes no record.
type tuner struct {
	chosen  int // an index into leads
	batch   int // since the trial began
	isTimed bool
	began   time.Duration
	took    [len(leads)][trialRounds]time.Duration
}

var epoch = time.Now()

// begin returns the lead for a batch of n packets.
func (t *tuner) begin(n, flows int) int {
	t.isTimed = false
	if flows < tunedFlows {
		return leads[0]
	}
	if n < stride {
		return leads[t.chosen]
	}
	if t.batch >= len(leads)*trialRounds {
		t.batch = (t.batch + 1) % restBatches
		return leads[t.chosen]
	}
	t.isTimed, t.began = true, time.Since(epoch)
	return leads[t.batch%len(leads)]
}

// end follows the batch.
func (t *tuner) end() {
	if t.isTimed {
		t.note(time.Since(epoch) - t.began)
	}
}

// note takes a trial batch's time. After the last, it chooses the lead of the least median, which no interruption moves.
func (t *tuner) note(took time.Duration) {
	t.took[t.batch%len(leads)][t.batch/len(leads)] = took
	if t.batch++; t.batch < len(leads)*trialRounds {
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
