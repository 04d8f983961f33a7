package monitor

import (
	"net/http"
	"time"

	"flowprobe/internal/collector"
	"flowprobe/internal/host/throttle"
)

// CollectorHandler serves /metrics and /healthz for a collector.
func CollectorHandler(c *collector.Collector, expiry func() time.Time) http.Handler {
	s := &c.Stats
	problems := func() (found []string) {
		if time.Since(time.Unix(s.FailedAt.Load(), 0)) < throttle.Interval {
			found = append(found, "the disk refuses writes")
		}
		if at := expiry(); !at.IsZero() && time.Now().After(at) {
			found = append(found, "the signing certificate has expired")
		}
		return found
	}
	return handler(problems, expiry, func(put putFunc) {
		put("collector_sessions", "Transport sessions that are open.", float64(c.OpenSessions()))
		put("collector_sessions_total", "Transport sessions that have sent a message.", float64(s.Sessions.Load()))
		put("collector_messages_total", "Messages and NetFlow packets that were taken.", float64(s.Messages.Load()))
		put("collector_records_total", "Flow records that were received.", float64(s.Received.Load()))
		put("collector_lost_records_total", "Flow records that the disk did not take.", float64(s.Lost.Load()))
		put("collector_files_total", "Files that were sealed.", float64(s.Files.Load()))
		put("collector_sequence_gaps_total", "Jumps in exporters' sequence numbers.", float64(s.Gaps.Load()))
		put("collector_sequence_missing_total", "Records, or packets of NetFlow v9, that those jumps passed over.", float64(s.Missing.Load()))
		put("collector_options_overflows_total", "Sessions with more options records than are repeated in each file.", float64(s.OptionsCut.Load()))
		for why := range collector.Rejections {
			put("collector_rejected_total", "Datagrams, messages and connections that were not taken.", float64(s.Rejected[why].Load()), "reason", why.Key())
		}
		// Not under the meter's name, whose alert would fire whenever no exporter sends.
		put("collector_last_sealed_age_seconds", "Time since a file was sealed, or else since the start.", float64(time.Now().Unix()-s.SealedAt.Load()))
	})
}
