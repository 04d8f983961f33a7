package manifest

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Period has the counters of a meter for the time that a file covers.
type Period struct {
	Start       time.Time         `json:"start"`
	End         time.Time         `json:"end"`
	Received    uint64            `json:"received"`    // frames
	Fates       map[string]uint64 `json:"fates"`       // the received frames, by what became of them
	KernelDrops uint64            `json:"kernelDrops"` // frames
	// NICDrops counts the frames that the NICs dropped, by reason.
	// Capture files and files of release 546c46b have none.
	NICDrops map[string]uint64 `json:"cardDrops,omitempty"`
	// NICUnread says that a NIC's counters could not be read, so NICDrops may fall short.
	NICUnread bool `json:"cardUnread,omitempty"`
	// LinkGaps counts the times that capture was interrupted because an interface was down or gone.
	LinkGaps uint64 `json:"linkGaps"`
	// LostRecords counts the flow records that could not be stored. LostPackets and
	// LostOctets are the traffic that those records stood for.
	LostRecords uint64 `json:"lostRecords"`
	LostPackets uint64 `json:"lostPackets"`
	LostOctets  uint64 `json:"lostOctets"`
	// MetadataGivenUp counts, by reason, the flows whose application metadata was not read to the end.
	MetadataGivenUp map[string]uint64 `json:"metadataGivenUp,omitempty"`
	// Aggregated is there if any packets were counted under a coarser key than their flow's.
	Aggregated *Aggregated `json:"aggregated,omitempty"`
}

// Aggregated counts the packets of floods. Their records may come in a later file, as
// those of any open flow do.
type Aggregated struct {
	// All of the packets came between From and To.
	From    time.Time         `json:"from"`
	To      time.Time         `json:"to"`
	Packets uint64            `json:"packets"`
	Causes  map[string]uint64 `json:"causes"` // packets by cause
}

func joinAggregated(a, b *Aggregated) *Aggregated {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	return &Aggregated{
		From: earlier(a.From, b.From), To: later(a.To, b.To),
		Packets: a.Packets + b.Packets, Causes: addCounts(a.Causes, b.Causes),
	}
}

func earlier(a, b time.Time) time.Time { return slices.MinFunc([]time.Time{a, b}, time.Time.Compare) }

func later(a, b time.Time) time.Time { return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare) }

// Discarded returns the frames that the NICs dropped, for any reason.
func (p *Period) Discarded() (n uint64) {
	for _, count := range p.NICDrops {
		n += count
	}
	return n
}

// Join returns the sum of two periods, from the earlier start to the later end. If either
// is nil, it returns the other itself. It changes neither.
func Join(a, b *Period) *Period {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	return &Period{
		Start:           earlier(a.Start, b.Start),
		End:             later(a.End, b.End),
		Received:        a.Received + b.Received,
		Fates:           addCounts(a.Fates, b.Fates),
		KernelDrops:     a.KernelDrops + b.KernelDrops,
		NICDrops:        addCounts(a.NICDrops, b.NICDrops),
		NICUnread:       a.NICUnread || b.NICUnread,
		LinkGaps:        a.LinkGaps + b.LinkGaps,
		LostRecords:     a.LostRecords + b.LostRecords,
		LostPackets:     a.LostPackets + b.LostPackets,
		LostOctets:      a.LostOctets + b.LostOctets,
		MetadataGivenUp: addCounts(a.MetadataGivenUp, b.MetadataGivenUp),
		Aggregated:      joinAggregated(a.Aggregated, b.Aggregated),
	}
}

// addCounts returns the sum of two sets of counters, in a new map.
func addCounts(a, b map[string]uint64) map[string]uint64 {
	sum := map[string]uint64{}
	maps.Copy(sum, a)
	for key, n := range b {
		sum[key] += n
	}
	return sum
}
