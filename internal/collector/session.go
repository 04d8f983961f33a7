package collector

import (
	"fmt"
	"log/slog"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/netflow"
	"flowprobe/internal/ipfix/view"
)

// session is one transport session, which stores its messages in one file after another. Its goroutine owns it.
//
// Messages are stored as they came, and decoded only to count their records, to find their times, and to know the
// templates and options records with which each new file must start.
type session struct {
	*Collector
	peer       *manifest.Session // the two ends, as each file describes them
	decoder    ipfix.Session
	translator netflow.Translator // from NetFlow to IPFIX
	viewer     view.Viewer
	options    view.Options // the options records in force
	domains    map[uint32]*domain
	file       *file  // nil until there is something to store, and while no file can be created
	unreported uint64 // lost flow records that no file has reported yet

	// These describe the current message:
	exportTime uint32
	records    uint32     // the records of any kind that were decoded with it
	flows      flow.Tally // the flow records among them
	released   uint32     // the records among them that came in earlier messages, and waited for its templates
	// fileRecords counts, by template id, the records that describe a file of the exporter's, not ours.
	fileRecords map[uint16]uint32
	// lateSets have waited for its templates since before the current file began.
	lateSets []ipfix.HeldSet
}

// domain follows the sequence numbers of an observation domain.
type domain struct {
	// expected is the exporter's next sequence number, which counts records, or in NetFlow v9 packets.
	expected uint32
	// isExpectedKnown says that all records of the latest message could be counted, so that a gap can be told.
	isExpectedKnown bool

	// nextSequence is the sequence number that follows the latest IPFIX message, after any translation.
	nextSequence uint32
	// offset is how far the open file's sequence numbers are ahead of the exporter's: the records that we have
	// added, less the records that we have left out, modulo 2^32.
	offset uint32
	// ownTemplateID is the id of our template for message details. Our other ids lie below it.
	ownTemplateID uint16
}

// runSession stores a session's messages until inbox is closed, and then seals its last file.
// The messages must have been checked, and belong to the session from then on.
func (c *Collector) runSession(peer *manifest.Session, inbox <-chan []byte) {
	s := &session{Collector: c, peer: peer, domains: map[uint32]*domain{}, fileRecords: map[uint16]uint32{}}
	s.decoder = ipfix.Session{ReducedLimits: true, OnRecord: s.noteRecord, OnRelease: s.releaseSet}
	s.decoder.OnProblem = func(err error) {
		const warning = "a part of a message cannot be decoded, and is stored as it is"
		c.contentLog.Warn(warning, s.logAttr(), throttle.Error(err))
	}
	s.options = view.Options{Pool: &c.optionsRoom, OnLimit: func(err error) {
		c.Stats.OptionsCut.Add(1)
		slog.Warn("an exporter's options are past the limit", s.logAttr(), "error", err)
	}}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case now := <-ticker.C:
			s.rotateOrSync(now)
		case message, open := <-inbox:
			if !open {
				s.end()
				return
			}
			if peer.Transport == "udp" {
				c.queuedBytes.Add(-int64(len(message)))
			}
			s.receive(message)
		}
	}
}

// logAttr returns the attribute that names the exporter in log lines.
func (s *session) logAttr() slog.Attr { return slog.String("from", s.peer.Exporter.String()) }

// receive checks the sequence number of an IPFIX message or a NetFlow packet, and stores it.
func (s *session) receive(message []byte) {
	isNetFlow := s.peer.Version != ipfix.Version
	h, _ := ipfix.ParseHeader(message) // the server has checked the message
	id := h.Domain
	sequence := h.Sequence
	s.exportTime = h.ExportTime
	var nextInNetFlow uint32
	if isNetFlow {
		id, sequence, nextInNetFlow = netflow.Numbering(message)
		s.exportTime = h.Sequence // NetFlow has its export time where IPFIX has its sequence number
	}
	d := s.domainFor(id)
	if d == nil {
		return
	}
	defer s.Stats.Messages.Add(1) // once it is counted, the message is in its file
	s.rotateOrSync(time.Now())
	s.ensureFile()
	if d.isExpectedKnown && sequence != d.expected {
		s.noteGap(id, int32(sequence-d.expected))
	}
	if !isNetFlow {
		d.isExpectedKnown = s.store(message)
		d.expected = sequence + s.records - s.released
		return
	}
	d.isExpectedKnown = true
	d.expected = nextInNetFlow
	if err := s.translator.Translate(message, func(m []byte) { s.store(m) }); err != nil {
		s.reject(Malformed, s.peer.Exporter, err)
	}
}

// domainFor returns the state of an observation domain, and adds it if it is new. If the session has too many
// domains, it counts a rejection and returns nil.
func (s *session) domainFor(id uint32) *domain {
	if d := s.domains[id]; d != nil {
		return d
	}
	switch len(s.domains) {
	case netflow.MaxDomains:
		err := fmt.Errorf("the exporter has more than %d observation domains", netflow.MaxDomains)
		s.reject(OverLimit, s.peer.Exporter, err)
		return nil
	case 0: // this is the session's first message
		s.Stats.Sessions.Add(1)
	}
	s.domains[id] = &domain{ownTemplateID: 0xfff0}
	return s.domains[id]
}

// noteGap counts a jump in a domain's sequence numbers. Only a jump forward says how much is missing.
func (s *session) noteGap(domain uint32, jump int32) {
	missing := uint64(max(jump, 0))
	s.Stats.Gaps.Add(1)
	s.Stats.Missing.Add(missing)
	s.gapLog.Warn("the sequence numbers have a gap",
		s.logAttr(), slog.Uint64("domain", uint64(domain)), slog.Int("jump", int(jump)))
	if s.file != nil {
		gaps := s.file.gaps[domain]
		s.file.gaps[domain] = manifest.Gaps{Count: gaps.Count + 1, Missing: gaps.Missing + missing}
	}
}

// noteRecord counts a decoded record. It keeps an options record for later files, and widens the open file's time
// window to cover a flow record.
func (s *session) noteRecord(r *ipfix.Record) {
	s.records++
	v := s.viewer.View(r)
	if r.Template.IsOptions() {
		if !view.AboutItsFile(r) {
			s.options.Remember(r)
		} else if r.Template.Fields[0].ID == ipfix.SessionScope {
			s.fileRecords[r.Template.ID]++
		}
		return
	}
	s.flows.Records++
	s.Stats.Received.Add(1)
	if s.file != nil {
		s.file.window.Cover(v)
		s.file.hasUnknownTimes = s.file.hasUnknownTimes || !v.HasTrueTimes()
	}
}

// end seals the session's last file, and leaves any loss that is still unreported to the collector.
func (s *session) end() {
	s.seal()
	s.deferred.addLoss(s.peer, s.unreported)
	s.options.Forget()
}
