package flowcache

import (
	"testing"
	"time"

	. "flowprobe/internal/lab/testenv"
)

func TestTheTunerChoosesTheFastestLeadDespiteInterruptions(t *testing.T) {
	var tuner tuner
	for _, best := range []int{leads[2], leads[0], leads[1]} {
		uses := 0
		for batch := range restBatches {
			lead := tuner.begin(maxBatch, tunedFlows)
			took := 5 * time.Microsecond
			if lead == best {
				uses++
				took = 4 * time.Microsecond
				if batch%10 == 0 { // an interruption
					took = time.Second
				}
			}
			if tuner.isTimed {
				tuner.addSample(took)
			}
		}
		Equal(t, "batches with another lead", restBatches-uses, (len(leads)-1)*trialRounds)
	}
}
