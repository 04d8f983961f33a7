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

	"flowprobe/internal/archive"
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
	s.Received, s.KernelDrops, s.NICDrops.Losses = 1003, 7, nic.Losses{nic.Missed: 2, nic.TooLong: 3}
	s.Fates[packet.Metered], s.Fates[packet.NotIP], s.Ended[flow.IdleTimeout] = 1000, 3, 9
	return s
}

func TestMetricsAndHealthFollowTheSinksAndLinks(t *testing.T) {
	output, up, expiry := &reporting{sink.Report{Name: "flows"}}, true, time.Time{}
	m, sinks := New(Config{MaxFlows: 10, Links: func() map[string]bool { return map[string]bool{"eth1": up} }, Expiry: func() time.Time { return expiry }, Stamps: (*archive.Stamper)(nil).Stamps}, []sink.Sink{output})
	get := func(path string) (int, string) {
		for _, s := range sinks {
			Must(t, s.Write(&flow.Batch{}, &meter.Progress{Stats: someStats()}))
		}
		w := httptest.NewRecorder()
		m.Handler().ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		return w.Code, w.Body.String()
	}
	_, page := get("/metrics")
	Contains(t, page, `frames_total{fate="not_ip"} 3`, "kernel_drops_total 7", `card_drops_total{reason="too_long"} 3`, `output_up{output="flows"} 1`, "flowprobe_healthy 1")

	up, output.report.Failing, output.report.Cause = false, true, syscall.ENOSPC
	status, page := get("/healthz")
	Equal(t, "health", fmt.Sprint(status, " ", page), "503 interface eth1 is down or gone\noutput flows is failing: no space left on device\n")

	output.report.Name = "a\x1b[2J\n"
	_, page = get("/healthz")
	Contains(t, page, `output a\u001b[2J\u000a is failing`)
	_, page = get("/metrics")
	Contains(t, page, `output_up{output="a\\u001b[2J\\u000a"} 0`)

	up, output.report.Failing, expiry = true, false, time.Now().Add(-time.Second)
	_, page = get("/healthz")
	Contains(t, page, "the certificate expired on")
}

func TestAWorkerThatStandsStillIsAProblem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, sinks := New(Config{Links: func() map[string]bool { return nil }, Expiry: func() time.Time { return time.Time{} }}, nil)
		time.Sleep(stuckAfter)
		Equal(t, "problems", fmt.Sprint(m.Problems()), "[capture is stuck]")
		Must(t, sinks[0].Write(&flow.Batch{}, &meter.Progress{Slowest: 1}))
		Equal(t, "problems once it moves", len(m.Problems()), 0)
	})
}

func TestTheSummaryAddsUp(t *testing.T) {
	stats := someStats()
	Equal(t, "summary", fmt.Sprint(Summarize(&stats, true, []sink.Report{{Name: "flows", Delivered: flow.Tally{Records: 9}}})),
		"[{frames 1,003 received = 1,000 metered + 3 not IP} {kernel 7 dropped, 0 link gaps} {card 5 discarded = 2 missed + 3 too long} "+
			"{records 9 made = 9 idle timeout} {output flows: 9 records delivered, 0 lost}]")
}

func TestMostlyForeignFramesGetOneWarning(t *testing.T) {
	for _, c := range []struct{ metered, routine, foreign, warnings uint64 }{{0, 0, 150, 1}, {45, 10, 45, 1}, {0, 99, 1, 0}, {50, 0, 50, 0}} {
		log := Log(t)
		_, sinks := New(Config{Live: true}, nil)
		p := &meter.Progress{Stats: someStats()}
		for range 3 { // the first is of a link that was all right so far
			Must(t, sinks[0].Write(nil, p))
			p.Stats.Received += c.metered + c.routine + c.foreign
			p.Stats.Fates[packet.NotIP] += c.routine + c.foreign
			p.Stats.Foreign += c.foreign
		}
		Equal(t, fmt.Sprint("warnings for ", c), uint64(strings.Count(log.String(), "most frames are not IP")), c.warnings)
	}
}
