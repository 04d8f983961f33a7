package manifest

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Period accounts for the time that a file covers.
type Period struct {
	Start       time.Time         `json:"start"`
	End         time.Time         `json:"end"`
	Received    uint64            `json:"received"`
	Fates       map[string]uint64 `json:"fates"`
	KernelDrops uint64            `json:"kernelDrops"`
	// CardDrops is by reason. Capture files and early releases have none.
	CardDrops map[string]uint64 `json:"cardDrops,omitempty"`
	// CardUnread says that counters could not be read, so CardDrops may fall short.
	CardUnread  bool   `json:"cardUnread,omitempty"`
	LinkGaps    uint64 `json:"linkGaps"`
	LostRecords uint64 `json:"lostRecords"`
	LostPackets uint64 `json:"lostPackets"`
	LostOctets  uint64 `json:"lostOctets"`
	// MetadataGivenUp is by reason, if the meter looks at applications.
	MetadataGivenUp map[string]uint64 `json:"metadataGivenUp,omitempty"`
}

// Discarded returns the frames that the cards lost, for any reason.
func (p *Period) Discarded() (n uint64) {
	for _, count := range p.CardDrops {
		n += count
	}
	return n
}

// Join returns the account of two periods, of which either may be nil.
func Join(a, b *Period) *Period {
	if a == nil || b == nil {
		return cmp.Or(a, b)
	}
	return &Period{
		Start: slices.MinFunc([]time.Time{a.Start, b.Start}, time.Time.Compare), End: slices.MaxFunc([]time.Time{a.End, b.End}, time.Time.Compare),
		Received: a.Received + b.Received, Fates: addCounts(a.Fates, b.Fates),
		KernelDrops: a.KernelDrops + b.KernelDrops, CardDrops: addCounts(a.CardDrops, b.CardDrops), CardUnread: a.CardUnread || b.CardUnread,
		LinkGaps:    a.LinkGaps + b.LinkGaps,
		LostRecords: a.LostRecords + b.LostRecords, LostPackets: a.LostPackets + b.LostPackets, LostOctets: a.LostOctets + b.LostOctets,
	}
}

func addCounts(a, b map[string]uint64) map[string]uint64 {
	sum := map[string]uint64{}
	maps.Copy(sum, a)
	for key, n := range b {
		sum[key] += n
	}
	return sum
}
