package audit_test

import (
	"fmt"
	"testing"
	"time"

	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestACollectorsChainShowsTheTimeBetweenItsRuns(t *testing.T) {
	id := Identity(t, "collector")
	noon := time.Date(2024, 5, 1, 12, 0, 0, 0, time.UTC)
	at := func(minute int) time.Time { return noon.Add(time.Duration(minute) * time.Minute) }
	released := func(start, sealed int) claims {
		head := manifest.Head{Checkpointed: true, Session: &manifest.Session{Transport: "tls"}}
		return claims{head: head, tail: manifest.Tail{SealedAt: at(sealed)}, start: at(start), exported: at(sealed)}
	}
	sealed := func(since, start, end int) claims {
		c := released(start, end)
		c.tail.CollectingSince = at(since)
		return c
	}
	recovered := func(start, lastMessage, nextStart int) claims {
		c := released(start, nextStart)
		c.tail.Recovered, c.exported = true, at(lastMessage)
		return c
	}
	for what, c := range map[string]struct {
		files []claims
		gaps  string // each as the position before it, and its minutes
	}{
		"a pause within a run":    {[]claims{sealed(0, 0, 5), sealed(0, 30, 35)}, ""},
		"an instant restart":      {[]claims{sealed(0, 0, 5), sealed(5, 6, 9)}, ""},
		"a release's files":       {[]claims{released(0, 5), released(60, 65)}, ""},
		"a later run":             {[]claims{released(0, 5), sealed(60, 62, 65), sealed(60, 61, 66)}, "1:5-60 "},
		"a crash":                 {[]claims{sealed(0, 0, 5), recovered(5, 7, 60), sealed(60, 61, 65)}, "2:7-60 "},
		"an idle session's crash": {[]claims{sealed(0, 0, 5), recovered(1, 2, 60), sealed(60, 61, 65)}, "2:5-60 "},
		"an exporter behind":      {[]claims{recovered(5, -900, 60), sealed(60, 61, 65)}, "1:5-60 "},
		"an exporter ahead":       {[]claims{recovered(5, 900, 60), sealed(90, 91, 95)}, "1:60-90 "},
	} {
		dir, _ := handMadeChain(t, id, c.files...)
		report, text := Verify(t, Trusting(id), dir)
		Contains(t, text, "VERIFIED")
		gaps := ""
		for _, gap := range report.Chains[0].Gaps {
			gaps += fmt.Sprintf("%d:%v-%v ", gap.After, gap.Start.Sub(noon).Minutes(), gap.End.Sub(noon).Minutes())
		}
		Equal(t, what+": gaps", gaps, c.gaps)
		Equal(t, what+": overlaps", len(report.Chains[0].Overlaps), 0)
	}
}
