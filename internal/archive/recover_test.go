package archive_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestACrashAtAnyStepOfSealingIsMended(t *testing.T) {
	id := Identity(t, "probe")
	for step, recovered := range map[string]bool{"cut": true, "zeros": true, "empty": true, "written": true, "signed": true, "noted": false} {
		dir, _ := Chain(t, id, 1)
		store, statePath := archive.Config{Dir: dir, Signer: Signer(id)}, filepath.Join(dir, ".chain.json")
		state := Read(t, statePath)
		MeterFolder(t, store, CaptureOf(time.Millisecond, NewFlows(3000)...))
		last := FlowFiles(t, dir)[1]
		content, records := Read(t, last), 3000
		switch step {
		case "cut":
			content, records = content[:150_000], 2*976
		case "zeros":
			clear(content[70_000:140_000])
			records = 3000 - 2*976
		case "empty":
			content, records = nil, 0
		}
		Must(t, errors.Join(os.Remove(last), os.WriteFile(last+".77.part", content, 0o600), os.WriteFile(last+".p7s.77.part", nil, 0o600)))
		if step != "noted" {
			Must(t, os.WriteFile(statePath, state, 0o600))
		}
		if step != "noted" && step != "signed" {
			Must(t, os.Remove(last+".p7s"))
		}
		MeterFolder(t, store, oneFlow)
		report, _ := verified(t, id.Chain, 1, 3, dir)
		Equal(t, step+": recovered", report.Files[1].Recovered, recovered)
		Equal(t, step+": records", len(Dump(t, last)), records)
		Equal(t, step+": time windows", len(strings.Fields(Table(DumpAll(t, last), "minFlowStartMilliseconds"))), 1)
		Equal(t, step+": temporary files", len(Glob(t, dir, "*.part")), 0)
	}
}
