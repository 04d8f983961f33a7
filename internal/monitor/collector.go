package monitor

import (
	"net/http"
	"time"

	"flowprobe/internal/archive/ship"
	"flowprobe/internal/collector"
	"flowprobe/internal/host/throttle"
)

// CollectorHandler returns the handler of /metrics and /healthz for a collector. expiry returns when
// the signing certificate expires, or the zero time if there is none. shipper may be nil.
func CollectorHandler(c *collector.Collector, shipper *ship.Queue, expiry func() time.Time) http.Handler {
	s := &c.Stats
	problems := func() (found []string) {
		if time.Since(time.Unix(s.FailedAt.Load(), 0)) < throttle.Interval {
			found = append(found, "the disk refuses writes")
		}
		if at := expiry(); !at.IsZero() && time.Now().After(at) {
			found = append(found, "the signing certificate has expired")
		}
		return append(found, shipper.Stats().Problems()...)
	}
	return handler(problems, expiry, func(put putFunc) {
		collectorMetrics(c, put)
		collectShipping(shipper.Stats(), put)
	})
}

// collectorMetrics reports the current value of each of a collector's metrics.
func collectorMetrics(c *collector.Collector, put putFunc) {
	s := &c.Stats
	put("collector_sessions", "Transport sessions that are open.", float64(c.OpenSessions()))
	put("collector_sessions_total", "Transport sessions that have sent a message.", float64(s.Sessions.Load()))
	put("collector_messages_total", "Messages and NetFlow packets that were accepted.", float64(s.Messages.Load()))
	put("collector_records_total", "Flow records that were received.", float64(s.Received.Load()))
	put("collector_lost_records_total", "Flow records that could not be written to disk.", float64(s.Lost.Load()))
	put("collector_files_total", "Files that were sealed.", float64(s.Files.Load()))
	put("collector_sequence_gaps_total", "Jumps in exporters' sequence numbers.", float64(s.Gaps.Load()))
	put("collector_sequence_missing_total",
		"Records, or packets of NetFlow v9, that are missing according to exporters' sequence numbers.",
		float64(s.Missing.Load()))
	put("collector_options_overflows_total", "Sessions with more options records than are repeated in each file.",
		float64(s.OptionsCut.Load()))
	for reason := range collector.Rejections {
		put("collector_rejected_total", "Datagrams, messages and connections that were rejected.",
			float64(s.Rejected[reason].Load()), "reason", reason.Key())
	}
	// This is not named last_sealed_age_seconds, since the alert on that metric would fire
	// whenever no exporter sends.
	put("collector_last_sealed_age_seconds", "Time since a file was sealed, or else since the start.",
		float64(time.Now().Unix()-s.SealedAt.Load()))
}
