package sink

// This file works out what a file's tail says about its period.

import (
	"time"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache/flood"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// counters are the totals since the probe started, at one moment. The account of a period is the difference between
// the counters at its two ends.
type counters struct {
	stats meter.Stats
	lost  flow.Tally // in the sink's queue and on the disk
}

// noteProgress keeps the meter's state as of a batch. If packets were aggregated since the previous batch, it widens
// floodTimes to cover them.
func (s *fileSink) noteProgress(p *meter.Progress) {
	now, before := &p.Stats.Aggregated, &s.progress.Stats.Aggregated
	if now.Packets != before.Packets {
		from := now.Began
		if from == before.Began { // the flood was already under way at the previous batch
			from = min(max(before.Latest, s.periodStart), now.Latest)
		}
		s.floodTimes.Add(from, now.Latest)
	}
	s.progress = *p
}

// period returns the account of the current period, if it ends at end with the given counters.
func (s *fileSink) period(atEnd *counters, end int64) *manifest.Period {
	now, base := &atEnd.stats, &s.periodBase.stats
	lost := atEnd.lost.Minus(s.periodBase.lost)
	period := &manifest.Period{
		Start: time.Unix(0, s.periodStart).UTC(), End: time.Unix(0, end).UTC(),
		Received: now.Received - base.Received, Fates: map[string]uint64{},
		KernelDrops: now.KernelDrops - base.KernelDrops, LinkGaps: now.LinkGaps - base.LinkGaps,
		LostRecords: lost.Records, LostPackets: lost.Packets, LostOctets: lost.Octets,
	}
	for fate := range packet.Fates {
		period.Fates[fate.Key()] = now.Fates[fate] - base.Fates[fate]
	}
	if s.cfg.Records.Metadata != 0 {
		period.MetadataGivenUp = map[string]uint64{}
		for cause := range app.Causes {
			period.MetadataGivenUp[cause.Key()] = now.Apps.GivenUp[cause] - base.Apps.GivenUp[cause]
		}
	}
	period.Aggregated = s.aggregated(&now.Aggregated, &base.Aggregated)
	if s.cfg.Live {
		period.NICUnread = now.NICDrops.Unread > base.NICDrops.Unread
		period.NICDrops = map[string]uint64{}
		for reason, n := range now.NICDrops.Since(base.NICDrops.Losses) {
			period.NICDrops[nic.Loss(reason).Key()] = n
		}
	}
	return period
}

// aggregated returns the account of the packets that were aggregated between base and now, or nil if there were none.
func (s *fileSink) aggregated(now, base *flood.Counts) *manifest.Aggregated {
	if now.Packets == base.Packets {
		return nil
	}
	a := &manifest.Aggregated{
		From: time.Unix(0, s.floodTimes.Start).UTC(), To: time.Unix(0, s.floodTimes.End).UTC(),
		Packets: now.Total() - base.Total(), Causes: map[string]uint64{},
	}
	for cause := range flood.Causes {
		a.Causes[cause.Key()] = now.Packets[cause] - base.Packets[cause]
	}
	return a
}
