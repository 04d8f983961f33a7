package collector

// This file stores a message: as it came, but for what would be false in a file.

import (
	"cmp"
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// relay stores an IPFIX message, and reports whether s.records is all that it has.
func (s *session) relay(message []byte) (counted bool) {
	h, _ := ipfix.ParseHeader(message) // it is checked
	d, waiting := s.domains[h.Domain], s.decoder.Waiting()
	hasChecksum, isIntact := s.decoder.Checksum(message)
	if clean := s.withoutWithdrawals(message); clean != nil {
		message = clean
	}
	s.records, s.released, s.flows, s.late = 0, 0, flow.Tally{}, s.late[:0]
	clear(s.claims)
	s.decoder.Decode(message)
	counted = waiting == s.decoder.Waiting()
	d.next = h.Sequence + s.records - s.released
	h.Sequence += d.added
	if s.file != nil {
		message = s.withoutClaims(message, d)
		if !hasChecksum {
			message = s.annotate(message, h, d)
		}
		h.Length = len(message)
		h.Put(message)
		if !hasChecksum && s.cfg.Head.Checksums && len(message)+ipfix.ChecksumRoom <= ipfix.MaxMessage {
			message = ipfix.AppendChecksum(message, ipfix.ChecksumTemplate(d.ownID-1))
			d.added++
		} else if isIntact { // a wrong one stays wrong
			ipfix.FillChecksum(message, s.decoder.ChecksumField(message))
		}
		s.file.timeless = s.file.timeless || !counted && s.decoder.Waiting() > 0
		s.file.first, s.file.last = min(cmp.Or(s.file.first, h.ExportTime), h.ExportTime), max(s.file.last, h.ExportTime)
	}
	s.keep(message)
	for _, set := range s.late {
		s.storeAgain(set, d)
	}
	return counted
}

// keep writes a message with the flows that were noted, or counts them as lost.
func (s *session) keep(message []byte) {
	if s.file == nil {
		s.Stats.Lost.Add(s.flows.Records)
		s.unstated += s.flows.Records
	} else if len(message) > ipfix.HeaderLength {
		s.write(message, s.flows)
	}
}

func (s *session) withoutWithdrawals(message []byte) []byte {
	if s.peer.Transport != "udp" && s.peer.Transport != "dtls" {
		return nil
	}
	return ipfix.WithoutWithdrawals(message)
}

// withoutClaims leaves out what an exporter that sends a file says of that file:
// a time window (RFC 5655, 8.1.2), session details, a head or a tail.
func (s *session) withoutClaims(message []byte, d *domain) []byte {
	if len(s.claims) == 0 {
		return message
	}
	kept := slices.Clone(message[:ipfix.HeaderLength])
	for id, content := range ipfix.Sets(message) {
		if s.claims[id] == 0 {
			kept = ipfix.AppendSet(kept, id, content)
		}
	}
	for _, n := range s.claims {
		d.added -= n
	}
	return kept
}

// release decodes a set whose template has come. If the set lies in an earlier
// file, where nobody can read it, it is to be stored again.
func (s *session) release(set ipfix.HeldSet) {
	if set.Epoch != s.decoder.Epoch {
		s.late = append(s.late, set)
		return
	}
	before := s.records
	s.decoder.DecodeSet(set.Header, set.ID, set.Content)
	s.released += s.records - before
}

func (s *session) storeAgain(set ipfix.HeldSet, d *domain) {
	own := s.records
	s.records, s.flows = 0, flow.Tally{}
	s.decoder.DecodeSet(set.Header, set.ID, set.Content)
	message := ipfix.AppendSet(make([]byte, ipfix.HeaderLength), set.ID, set.Content)
	set.Header.Length, set.Header.Sequence = len(message), d.next+d.added
	set.Header.Put(message)
	s.keep(message)
	d.added, s.records = d.added+s.records, own
}

// spareID returns an id, from one downward, that the exporter doesn't use, nor the one below it.
func (s *session) spareID(domain uint32, id uint16) uint16 {
	for range 1 << 16 {
		if id > ipfix.MinTemplateID && !s.decoder.Uses(domain, id) && !s.decoder.Uses(domain, id-1) {
			break
		}
		id--
	}
	return id
}

// annotate adds the time of arrival to a message, if that is wanted and fits (RFC 5655, 7.3.1).
func (s *session) annotate(message []byte, h ipfix.Header, d *domain) []byte {
	const room = 2*ipfix.SetHeaderLength + 14 + 9 + ipfix.ChecksumRoom
	if s.cfg.MessageDetails || s.cfg.Head.Checksums {
		d.ownID = s.spareID(h.Domain, d.ownID)
	}
	if !s.cfg.MessageDetails || len(message)+room > ipfix.MaxMessage {
		return message
	}
	b := ipfix.NewBuilder(d.ownID, 1).Unsigned(ipfix.MessageScope, 0).Unsigned(ipfix.CollectionTimeMilliseconds, uint64(time.Now().UnixMilli()))
	d.added++
	return ipfix.AppendSet(ipfix.AppendSet(message, ipfix.OptionsSetID, b.Template.Append(nil)), d.ownID, b.Data)
}
