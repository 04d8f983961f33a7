package collector

// This file stores a message as it came, except for what would be false in our file.

import (
	"cmp"
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// store decodes an IPFIX message and writes it to the open file. It may change the message's bytes.
// It reports whether s.records counts all records of the message, which is not so if a set lacks its template.
func (s *session) store(message []byte) (isCounted bool) {
	h, _ := ipfix.ParseHeader(message) // the server has checked the message, or the translator made it
	d := s.domains[h.Domain]
	waitingBefore := s.decoder.HeldBytes()
	hasChecksum, isIntact := s.decoder.Checksum(message)
	message = s.withoutWithdrawals(message)
	s.decode(message)
	isCounted = waitingBefore == s.decoder.HeldBytes()
	d.nextSequence = h.Sequence + s.records - s.released
	h.Sequence += d.offset
	if f := s.file; f != nil {
		message = s.withoutFileRecords(message, d)
		if !hasChecksum {
			message = s.withDetails(message, h, d)
		}
		h.Length = len(message)
		h.Put(message)
		if !hasChecksum && s.cfg.Head.Checksums && len(message)+ipfix.ChecksumRoom <= ipfix.MaxMessage {
			message = ipfix.AppendChecksum(message, ipfix.ChecksumTemplate(d.ownTemplateID-1))
			d.offset++
		} else if isIntact { // a checksum that was wrong stays wrong
			ipfix.FillChecksum(message, s.decoder.ChecksumField(message))
		}
		if !isCounted && s.decoder.HeldBytes() > 0 {
			f.hasUnknownTimes = true
		}
		f.minExportTime = min(cmp.Or(f.minExportTime, h.ExportTime), h.ExportTime)
		f.maxExportTime = max(f.maxExportTime, h.ExportTime)
	}
	s.writeOrLose(message)
	for _, set := range s.lateSets {
		s.storeAgain(set, d)
	}
	return isCounted
}

// decode sets the fields of s that describe the current message.
func (s *session) decode(message []byte) {
	s.records = 0
	s.released = 0
	s.flows = flow.Tally{}
	s.lateSets = s.lateSets[:0]
	clear(s.fileRecords)
	s.decoder.Decode(message)
}

// writeOrLose writes a message that holds s.flows, unless it has no sets. Without a file, the flows count as lost.
func (s *session) writeOrLose(message []byte) {
	if s.file == nil {
		s.Stats.Lost.Add(s.flows.Records)
		s.unreported += s.flows.Records
	} else if len(message) > ipfix.HeaderLength {
		s.write(message, s.flows)
	}
}

// withoutWithdrawals leaves out template withdrawals that came over UDP or DTLS. They must be ignored there
// (RFC 7011, 8.4), but a reader of the file would obey them.
func (s *session) withoutWithdrawals(message []byte) []byte {
	if s.peer.Transport == "udp" || s.peer.Transport == "dtls" {
		if stripped := ipfix.WithoutWithdrawals(message); stripped != nil {
			return stripped
		}
	}
	return message
}

// withoutFileRecords leaves out what an exporter that sends a stored file says about that file:
// a time window (RFC 5655, 8.1.2), session details, a head or a tail.
func (s *session) withoutFileRecords(message []byte, d *domain) []byte {
	if len(s.fileRecords) == 0 {
		return message
	}
	kept := slices.Clone(message[:ipfix.HeaderLength])
	for id, content := range ipfix.Sets(message) {
		if s.fileRecords[id] == 0 {
			kept = ipfix.AppendSet(kept, id, content)
		}
	}
	for _, n := range s.fileRecords {
		d.offset -= n
	}
	return kept
}

// releaseSet decodes a set that has waited for its template. If the set lies in an earlier file, where nobody can
// read it without the template, it is kept for storeAgain instead.
func (s *session) releaseSet(set ipfix.HeldSet) {
	if set.Epoch != s.decoder.Epoch {
		s.lateSets = append(s.lateSets, set)
		return
	}
	before := s.records
	s.decoder.DecodeSet(set.Header, set.ID, set.Content)
	s.released += s.records - before
}

// storeAgain writes a set from an earlier file to the open file, in a message of its own. It preserves s.records.
func (s *session) storeAgain(set ipfix.HeldSet, d *domain) {
	messageRecords := s.records
	s.records = 0
	s.flows = flow.Tally{}
	s.decoder.DecodeSet(set.Header, set.ID, set.Content)
	message := ipfix.AppendSet(make([]byte, ipfix.HeaderLength), set.ID, set.Content)
	set.Header.Length = len(message)
	set.Header.Sequence = d.nextSequence + d.offset
	set.Header.Put(message)
	s.writeOrLose(message)
	d.offset += s.records
	s.records = messageRecords
}

// spareID searches from id downward for a template id such that the exporter uses neither it nor the id below it.
func (s *session) spareID(domain uint32, id uint16) uint16 {
	for range 1 << 16 {
		if id > ipfix.MinTemplateID && !s.decoder.Uses(domain, id) && !s.decoder.Uses(domain, id-1) {
			break
		}
		id--
	}
	return id
}

// withDetails appends the time of arrival to a message, if that is configured and fits (RFC 5655, 7.3.1). It also
// moves our template ids, for the details and for checksums, away from ids that the exporter has come to use.
func (s *session) withDetails(message []byte, h ipfix.Header, d *domain) []byte {
	const (
		templateLength = 14
		recordLength   = 9
		room           = 2*ipfix.SetHeaderLength + templateLength + recordLength + ipfix.ChecksumRoom
	)
	if s.cfg.MessageDetails || s.cfg.Head.Checksums {
		d.ownTemplateID = s.spareID(h.Domain, d.ownTemplateID)
	}
	if !s.cfg.MessageDetails || len(message)+room > ipfix.MaxMessage {
		return message
	}
	details := ipfix.NewBuilder(d.ownTemplateID, 1).
		Unsigned(ipfix.MessageScope, 0).
		Unsigned(ipfix.CollectionTimeMilliseconds, uint64(time.Now().UnixMilli()))
	d.offset++
	message = ipfix.AppendSet(message, ipfix.OptionsSetID, details.Template.Append(nil))
	return ipfix.AppendSet(message, d.ownTemplateID, details.Data)
}
