package collector

import (
	"cmp"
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

// tick is how often time is looked at.
const tick = 100 * time.Millisecond

// session is one transport session. Its goroutine owns it.
type session struct {
	*Collector
	peer       *manifest.Session
	decoder    ipfix.Session
	translator netflow.Translator
	viewer     view.Viewer
	options    ipfix.Options
	domains    map[uint32]*domain
	file       *file  // nil until there is something to store
	unstated   uint64 // lost records that no file has stated

	// Of the current message:
	records uint32
	flows   flow.Tally
}

// domain follows the sequence numbers of an observation domain.
type domain struct {
	expected uint32 // from the exporter: of records, or in NetFlow v9 of packets
	sure     bool   // the last message's records could all be counted
	// added is how many records we have put into the file, by which its sequence
	// numbers are ahead of the exporter's. next is the exporter's next.
	added, next uint32
	ownID       uint16 // our template ids count down from here
}

// store writes a session's messages until inbox is closed.
func (c *Collector) store(peer *manifest.Session, inbox <-chan []byte) {
	s := &session{Collector: c, peer: peer, domains: map[uint32]*domain{}}
	s.decoder = ipfix.Session{Frugal: true, OnRecord: s.note, OnProblem: func(err error) {
		c.contentLog.Warn("a part of a message cannot be decoded, and is stored as it is", s.from(), throttle.Error(err))
	}}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case now := <-ticker.C:
			s.rotateAndSync(now)
		case message, open := <-inbox:
			if !open {
				s.end()
				return
			}
			if peer.Transport == "udp" {
				c.queued.Add(-int64(len(message)))
			}
			s.receive(message)
		}
	}
}

func (s *session) from() slog.Attr { return slog.String("from", s.peer.Exporter.String()) }

func (s *session) receive(message []byte) {
	isV9 := s.peer.Version == netflow.Version
	sequence, id := uint32(ipfix.Unsigned(message[8:12])), uint32(ipfix.Unsigned(message[12:16]))
	if isV9 {
		sequence, id = id, uint32(ipfix.Unsigned(message[16:20]))
	}
	d := s.domains[id]
	if d == nil {
		if len(s.domains) == netflow.MaxDomains {
			s.reject(OverLimit, s.peer.Exporter, fmt.Errorf("the exporter has more than %d observation domains", netflow.MaxDomains))
			return
		} else if len(s.domains) == 0 {
			s.Stats.Sessions.Add(1)
		}
		d = &domain{ownID: 0xfff0}
		s.domains[id] = d
	}
	s.Stats.Messages.Add(1)
	s.rotateAndSync(time.Now())
	s.open()
	if d.sure && sequence != d.expected {
		s.noteGap(id, int32(sequence-d.expected))
	}
	if !isV9 {
		d.sure = s.relay(message)
		d.expected = sequence + s.records
		return
	}
	d.sure, d.expected = true, sequence+1
	if err := s.translator.Translate(message, func(m []byte) { s.relay(m) }); err != nil {
		s.reject(Garbage, s.peer.Exporter, err)
	}
}

// noteGap counts a jump in the sequence. Only one forward says what is missing.
func (s *session) noteGap(domain uint32, jump int32) {
	s.Stats.Gaps.Add(1)
	s.gapLog.Warn("the sequence numbers have a gap", s.from(), slog.Uint64("domain", uint64(domain)), slog.Int("jump", int(jump)))
	if s.file != nil {
		gap := s.file.gaps[domain]
		s.file.gaps[domain] = manifest.Gaps{Count: gap.Count + 1, Missing: gap.Missing + uint64(max(jump, 0))}
	}
}

func (s *session) note(r *ipfix.Record) {
	s.records++
	seen := s.viewer.View(r)
	if r.Template.IsOptions() {
		if !r.AboutItsFile() {
			s.options.Remember(r)
		}
		return
	}
	s.flows.Records++
	if s.file != nil {
		s.file.window.Cover(seen)
		s.file.timeless = s.file.timeless || seen.Start.IsZero()
	}
}

// relay stores an IPFIX message, and reports whether s.records is all that it has.
func (s *session) relay(message []byte) (counted bool) {
	h, _ := ipfix.ParseHeader(message) // it is checked
	d, waiting := s.domains[h.Domain], s.decoder.Waiting()
	hasChecksum, _ := s.decoder.Checksum(message)
	s.records, s.flows = 0, flow.Tally{}
	s.decoder.Decode(message)
	counted = waiting == s.decoder.Waiting()
	d.next = h.Sequence + s.records
	if s.file == nil {
		s.Stats.Lost.Add(s.flows.Records)
		s.unstated += s.flows.Records
		return counted
	}
	if !hasChecksum { // which any change would break
		message = s.annotate(message, h, d)
	}
	s.file.timeless = s.file.timeless || !counted && s.decoder.Waiting() > 0
	s.file.first, s.file.last = cmp.Or(s.file.first, h.ExportTime), h.ExportTime
	s.write(message, s.flows)
	return counted
}

// annotate adds our records to a message, if they are wanted and fit (RFC 5655, 7.3.1).
func (s *session) annotate(message []byte, h ipfix.Header, d *domain) []byte {
	const room = 2*ipfix.SetHeaderLength + 14 + 9 + ipfix.ChecksumRoom
	for s.decoder.Uses(h.Domain, d.ownID) || s.decoder.Uses(h.Domain, d.ownID-1) {
		d.ownID--
	}
	h.Sequence += d.added
	fits := len(message)+room <= ipfix.MaxMessage
	if s.cfg.MessageDetails && fits {
		b := ipfix.NewBuilder(d.ownID, 1).Unsigned(ipfix.MessageScope, 0).Unsigned(ipfix.CollectionTimeMilliseconds, uint64(time.Now().UnixMilli()))
		message = ipfix.AppendSet(ipfix.AppendSet(message, ipfix.OptionsSetID, b.Template.Append(nil)), d.ownID, b.Data)
		d.added++
	}
	h.Length = len(message)
	h.Put(message)
	if s.cfg.Head.Checksums && fits {
		message = ipfix.AppendChecksum(message, ipfix.ChecksumTemplate(d.ownID-1))
		d.added++
	}
	return message
}
