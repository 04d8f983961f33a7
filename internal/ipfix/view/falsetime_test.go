package view_test

import (
	"fmt"
	"testing"
	"time"

	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
)

// placement describes where a view puts its flow.
func placement(f *view.Flow) string {
	return fmt.Sprint(f.Start.Format("2006-01-02T15:04"), " ", f.End.Sub(f.Start), " ", f.HasAll(view.HasFalseTime))
}

func TestOnlyTimesThatCannotBeTrueAreReplaced(t *testing.T) {
	const noon, epoch, wrapped = "2026-03-28T12:00", "1970-01-01T00:00", "2106-02-07T06:00"
	for _, c := range []struct{ name, start, end, exported, want string }{
		{"a start in 1970", epoch, "2026-03-28T11:00", noon, "2026-03-28T11:00 0s true"},
		{"a start years before", "2020-01-01T00:00", "2026-03-28T11:00", noon, "2026-03-28T11:00 0s true"},
		{"an end in 2106", "2026-03-28T11:00", wrapped, noon, "2026-03-28T11:00 0s true"},
		{"an end a week ahead", "2026-03-01T11:00", "2026-04-04T11:00", noon, "2026-03-01T11:00 0s true"},
		{"an end in 1970", "2026-03-28T11:00", epoch, noon, "2026-03-28T11:00 0s true"},
		{"an end before the start", "2026-03-28T11:00", "2026-03-28T09:00", noon, "2026-03-28T11:00 0s true"},
		{"a start after the end", "2026-04-10T11:00", "2026-03-28T09:00", noon, "2026-03-28T09:00 0s true"},
		{"both in 2106", wrapped, "2106-02-07T06:01", noon, "2026-03-28T11:59 1m0s true"},
		{"both in 1970", epoch, epoch, noon, noon + " 0s true"},
		{"both a wrap of the uptime ahead", "2026-05-17T05:00", "2026-05-17T05:00", noon, noon + " 0s true"},
		{"a start in 1970 and no export time", epoch, noon, epoch, noon + " 0s true"},
		{"an end in 2106 and no export time", noon, wrapped, epoch, noon + " 0s true"},
		{"a start in 1970, replayed", epoch, "2009-01-01T00:00", noon, "2009-01-01T00:00 0s true"},

		{"replayed", "1999-01-01T00:00", "1999-01-01T00:01", noon, "1999-01-01T00:00 1m0s false"},
		{"a flow of a year", "2025-03-28T12:00", noon, noon, "2025-03-28T12:00 8760h0m0s false"},
		{"in local time", "2026-03-29T02:00", "2026-03-29T02:00", noon, "2026-03-29T02:00 0s false"},
		{"an export time of 0", noon, noon, epoch, noon + " 0s false"},
		{"an export time in 2106", noon, noon, wrapped, noon + " 0s false"},
		{"a clock that was never set", epoch, "1970-01-01T00:01", "1970-01-01T00:02", epoch + " 1m0s false"},
		{"a clock in 2061", "2061-01-01T00:00", "2061-01-01T00:00", "2061-01-01T00:01", "2061-01-01T00:00 0s false"},
	} {
		line := fmt.Sprintf(`{"flowStartSeconds":"%s:00","flowEndSeconds":"%s:00",`, c.start, c.end)
		exported, err := time.Parse("2006-01-02T15:04", c.exported)
		Must(t, err)
		inHeader := line + fmt.Sprintf(`"@exportTime":%d}`, max(exported.Unix(), 1))
		Equal(t, c.name, viewsOf(t, inHeader, placement), c.want)
		inRecord := line + fmt.Sprintf(`"maxExportSeconds":"%s:00","@exportTime":4000000000}`, c.exported)
		Equal(t, c.name+", by a kept export time", viewsOf(t, inRecord, placement), c.want)
	}
}

func TestRecordsWithoutExportTimesGoByTheLatestEnd(t *testing.T) {
	var lines string
	for _, year := range []int{1970, 2009, 2026, 2106, 1970, 2009} {
		lines += fmt.Sprintf(`{"flowStartSeconds":"%d-01-01T00:00:00"}`+"\n", year)
	}
	Equal(t, "flows", viewsOf(t, lines, placement), `1970-01-01T00:00 0s false
2009-01-01T00:00 0s false
2026-01-01T00:00 0s false
2026-01-01T00:00 0s true
2026-01-01T00:00 0s true
2009-01-01T00:00 0s false`)
}

func TestAFalseTimeOfAReplyIsReplacedToo(t *testing.T) {
	const biflow = `{"flowStartSeconds":"2026-01-01T00:00:00","reverseOctetDeltaCount":1,` +
		`"reverseFlowStartSeconds":"2026-01-01T00:01:00","reverseFlowEndSeconds":"%d-01-01T00:02:00"}`
	ofReply := func(f *view.Flow) string {
		var back view.Flow
		f.Reply(&back)
		return placement(&back)
	}
	Equal(t, "true reply", viewsOf(t, fmt.Sprintf(biflow, 2026), ofReply), "2026-01-01T00:01 1m0s false")
	Equal(t, "false reply", viewsOf(t, fmt.Sprintf(biflow, 2106), ofReply), "2026-01-01T00:00 0s true")
}

func TestRunningTotalsWithAFalseStartCountOnce(t *testing.T) {
	const record = `{"flowStartSeconds":"1970-01-01T00:00:01","flowEndSeconds":"2026-01-01T00:0%d:00",` +
		`"octetTotalCount":%d}` + "\n"
	var totals view.Totals
	added := viewsOf(t, fmt.Sprintf(record+record, 1, 100, 2, 150), func(f *view.Flow) string {
		totals.Reduce(f)
		return fmt.Sprint(f.Octets)
	})
	Equal(t, "octets", added, "100\n50")
}
