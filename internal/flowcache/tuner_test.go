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
			lead, took := tuner.begin(stride, tunedFlows), 5*time.Microsecond
			if lead == best {
				uses++
				took = map[bool]time.Duration{false: 4 * time.Microsecond, true: time.Second}[batch%10 == 0]
			}
			if tuner.isTimed {
				tuner.note(took)
			}
		}
		Equal(t, "batches with another lead", restBatches-uses, (len(leads)-1)*trialRounds)
	}
}
