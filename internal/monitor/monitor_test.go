package monitor

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"flowprobe/internal/archive/stamp"
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/sink"
)

// reporting is a sink that only has a report.
type reporting struct{ report sink.Report }

func (*reporting) Write(*flow.Batch, *meter.Progress) error { return nil }
func (*reporting) Close(*meter.Progress) error              { return nil }
func (s *reporting) Report() sink.Report                    { return s.report }
func (*reporting) Discard()                                 {}
func (*reporting) WritesFiles() bool                        { return true }

func someStats() (s meter.Stats) {
	s.Received = 1003
	s.KernelDrops = 7
	s.NICDrops.Losses = nic.Losses{nic.Missed: 2, nic.TooLong: 3}
	s.Fates[packet.Metered] = 1000
	s.Fates[packet.NotIP] = 3
	s.Ended[flow.IdleTimeout] = 9
	return s
}

func TestMetricsAndHealthFollowTheSinksAndLinks(t *testing.T) {
	output := &reporting{sink.Report{Name: "flows"}}
	up := true
	var expiry time.Time
	m, sinks := New(Config{
		MaxFlows: 10,
		Links:    func() map[string]bool { return map[string]bool{"eth1": up} },
		Expiry:   func() time.Time { return expiry },
		Stamps:   (*stamp.Stamper)(nil).Stamps,
	}, []sink.Sink{output})
	get := func(path string) (int, string) {
		for _, s := range sinks {
			Must(t, s.Write(&flow.Batch{}, &meter.Progress{Stats: someStats()}))
		}
		w := httptest.NewRecorder()
		m.Handler().ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		return w.Code, w.Body.String()
	}
	_, page := get("/metrics")
	Contains(t, page,
		`frames_total{fate="not_ip"} 3`, "kernel_drops_total 7", `card_drops_total{reason="too_long"} 3`,
		`output_up{output="flows"} 1`, "flowprobe_healthy 1")

	up = false
	output.report.Failing, output.report.Cause = true, syscall.ENOSPC
	status, page := get("/healthz")
	Equal(t, "status", status, http.StatusServiceUnavailable)
	Equal(t, "health", page, "interface eth1 is down or gone\noutput flows is failing: no space left on device\n")

	output.report.Name = "a\x1b[2J\n"
	_, page = get("/healthz")
	Contains(t, page, `output a\u001b[2J\u000a is failing`)
	_, page = get("/metrics")
	Contains(t, page, `output_up{output="a\\u001b[2J\\u000a"} 0`)

	up = true
	output.report.Failing = false
	expiry = time.Now().Add(-time.Second)
	_, page = get("/healthz")
	Contains(t, page, "the certificate expired on")
}

func TestAWorkerThatStandsStillIsAProblem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, sinks := New(Config{
			Links:  func() map[string]bool { return nil },
			Expiry: func() time.Time { return time.Time{} },
		}, nil)
		time.Sleep(stuckAfter)
		EqualSlices(t, "problems", m.Problems(), []string{"capture is stuck"})
		Must(t, sinks[0].Write(&flow.Batch{}, &meter.Progress{Slowest: 1}))
		EqualSlices(t, "problems once it moves", m.Problems(), nil)
	})
}

func TestTheSummaryAddsUp(t *testing.T) {
	stats := someStats()
	outputs := []sink.Report{{Name: "flows", Delivered: flow.Tally{Records: 9}}}
	EqualSlices(t, "summary", Summarize(&stats, true, outputs), []Line{
		{"frames", "1,003 received = 1,000 metered + 3 not IP"},
		{"kernel", "7 dropped, 0 link gaps"},
		{"card", "5 discarded = 2 missed + 3 too long"},
		{"records", "9 made = 9 idle timeout"},
		{"output", "flows: 9 records delivered, 0 lost"},
	})
}

func TestMostlyForeignFramesGetOneWarning(t *testing.T) {
	for _, c := range []struct{ metered, routine, foreign, warnings uint64 }{
		{foreign: 150, warnings: 1},
		{metered: 45, routine: 10, foreign: 45, warnings: 1},
		{routine: 99, foreign: 1},
		{metered: 50, foreign: 50},
	} {
		log := Log(t)
		_, sinks := New(Config{Live: true}, nil)
		p := &meter.Progress{Stats: someStats()}
		for range 3 { // the first round shows a healthy link, and the others add the case's frames
			Must(t, sinks[0].Write(nil, p))
			p.Stats.Received += c.metered + c.routine + c.foreign
			p.Stats.Fates[packet.NotIP] += c.routine + c.foreign
			p.Stats.Foreign += c.foreign
		}
		warnings := strings.Count(log.String(), "most frames are not IP")
		Equal(t, fmt.Sprintf("warnings for %+v", c), uint64(warnings), c.warnings)
	}
}
