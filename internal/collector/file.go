package collector

// This file begins, rotates and seals the files of a session.

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
)

// tailRoom is about the size of a file's last message, without certificates.
const tailRoom = 1 << 10

// file is the open file of a session.
type file struct {
	*archive.File
	// own writes the head and the tail in ownDomain, an observation domain that the exporter does not use.
	own       *ipfix.Writer
	ownDomain uint32
	// needsTemplates says that the file is new, or that a block was lost which may have held templates.
	needsTemplates bool

	endsAt, syncAt time.Time
	preambleSize   int64  // bytes at the start that do not count toward Config.RotateSize
	reloads        uint64 // the collector's count when the file was begun

	// What the tail will say:
	window                       flowipfix.Window // of the flows
	hasUnknownTimes              bool             // some flows may lie outside window, so it is left out
	minExportTime, maxExportTime uint32
	gaps                         map[uint32]manifest.Gaps // by observation domain
}

// size returns the bytes that are stored, plus the uncompressed bytes that wait to be stored.
func (f *file) size() int64 {
	stored, waiting := f.Size()
	return stored + waiting
}

// noteDiskError logs err, unless it is nil, and has the templates written again before the next message.
func (s *session) noteDiskError(err error) {
	if err != nil {
		s.failDisk("cannot write: records are being lost", err)
		if s.file != nil {
			s.file.needsTemplates = true
		}
	}
}

func (s *session) write(message []byte, flows flow.Tally) {
	s.noteDiskError(s.file.Write(message, flows))
}

// newWriter returns a writer for messages of our own in the open file. They hold no flows.
func (s *session) newWriter(domain uint32) *ipfix.Writer {
	w := ipfix.NewWriter(domain, ipfix.MaxMessage, func(message []byte) { s.write(message, flow.Tally{}) })
	w.Now = cmp.Or(s.file.maxExportTime, s.exportTime, uint32(time.Now().Unix()))
	return w
}

// chooseOwnDomain gives the file a writer in a domain that the exporter has not used, so that our templates stay
// apart from the exporter's. The search runs downward from the highest domain id.
func (s *session) chooseOwnDomain() {
	for f := s.file; f.own == nil || s.domains[f.ownDomain] != nil; {
		f.ownDomain--
		f.own = s.newWriter(f.ownDomain)
	}
}

// ensureFile sees to it that a file is open, and has its head and the templates in force.
// If the disk refuses a new file, s.file stays nil.
func (s *session) ensureFile() {
	if s.file == nil {
		s.createFile()
	}
	if s.file == nil {
		return
	}
	if s.file.size() == 0 { // the file is new, or the disk has refused its first block
		s.writeHead()
	}
	if s.file.needsTemplates {
		s.file.needsTemplates = false
		s.writePreamble()
	}
}

// createFile sets s.file to a new, empty file, unless the disk refuses.
func (s *session) createFile() {
	now := time.Now()
	s.decoder.Epoch++ // tells releaseSet which waiting sets lie in earlier files
	head := s.cfg.Head
	head.Session = s.peer
	head.Checksums = false // they cannot be promised, since a message may have no room for its checksum
	f, err := s.archive.Create(now, head)
	if err != nil {
		s.noteDiskError(err)
		return
	}
	every := int64(s.cfg.Rotate)
	endsAt := time.Unix(0, (now.UnixNano()/every+1)*every)
	s.file = &file{
		File: f, needsTemplates: true, endsAt: endsAt, reloads: s.reloads.Load(), gaps: map[uint32]manifest.Gaps{},
	}
	for _, d := range s.domains {
		d.offset = 0
	}
}

func (s *session) writeHead() {
	s.file.own = nil
	s.chooseOwnDomain()
	s.noteDiskError(flowipfix.BeginFile(s.file.own, &s.file.Head))
}

// writePreamble writes the templates and options records that are in force, so that the file can be read alone.
// If they take more than half of the size limit, they do not count toward it, so that flows still have room.
func (s *session) writePreamble() {
	options := map[uint32][]ipfix.Record{}
	for _, r := range s.options.InForce() {
		options[r.Header.Domain] = append(options[r.Header.Domain], r)
	}
	for _, id := range slices.Sorted(maps.Keys(s.domains)) {
		s.writeDomainPreamble(id, options[id])
	}
	if size := s.file.size(); size > s.cfg.RotateSize/2 {
		s.file.preambleSize = size
	}
}

// writeDomainPreamble writes the templates of one observation domain, and the given options records.
func (s *session) writeDomainPreamble(id uint32, options []ipfix.Record) {
	d := s.domains[id]
	w := s.newWriter(id)
	w.SetSequence(d.nextSequence + d.offset)
	for _, t := range s.decoder.Templates(id) {
		w.Announce(t)
	}
	// A record whose template was withdrawn or redefined is written with a copy of that template under a spare id.
	standIn := &ipfix.Template{ID: d.ownTemplateID - 1}
	for _, r := range options {
		t := s.decoder.Template(id, r.Template.ID)
		if t == nil || !t.SameLayout(r.Template) {
			if !standIn.SameLayout(r.Template) {
				spare := s.spareID(id, standIn.ID-1)
				standIn = &ipfix.Template{ID: spare, Scopes: r.Template.Scopes, Fields: r.Template.Fields}
				w.ForgetTemplates()
			}
			t = standIn
		}
		w.Write(t, r.Data)
		d.offset++
	}
	w.Flush()
}

// rotateOrSync seals the open file if it is due to end, or else syncs it if that is due. It opens no new file,
// so a silent session gets none.
func (s *session) rotateOrSync(now time.Time) {
	f := s.file
	if f == nil {
		return
	}
	maxSize := f.preambleSize + s.cfg.RotateSize
	if f.size() >= maxSize { // only a flush tells how much the waiting messages take once they are compressed
		s.noteDiskError(f.Flush())
	}
	stored, _ := f.Size()
	isClockSetBack := f.endsAt.Sub(now) > s.cfg.Rotate
	isReloaded := f.reloads != s.reloads.Load()
	if !now.Before(f.endsAt) || isClockSetBack || stored >= maxSize || isReloaded || f.Gone() {
		s.seal()
	} else if now.After(f.syncAt) {
		s.sync()
		f.syncAt = now.Add(s.cfg.SyncEvery)
	}
}

// sync makes the open file durable, in a directory that is recreated if someone has removed it.
func (s *session) sync() { s.noteDiskError(cmp.Or(s.archive.Recreate(), s.file.Sync())) }

// seal ends the open file, if there is any, and counts its records. If the disk refuses, the file is left to be
// recovered later, and another file reports what it lost.
func (s *session) seal() {
	f := s.file
	if f == nil {
		return
	}
	s.sync()
	size, _ := f.Size()
	size += tailRoom + int64(len(s.peer.ExporterCertificate)+len(s.peer.CollectorCertificate))
	err := s.archive.Finish(f.File, size, s.finish)
	s.noteDiskError(err)
	written, lost := f.Flows()
	s.Stats.Stored.Add(written.Records)
	s.Stats.Lost.Add(lost.Records)
	s.unreported += lost.Records
	s.file = nil
	switch {
	case err == nil:
		s.sealFinished(&finishedFile{File: f.File, stored: written.Records, lost: s.unreported})
		s.unreported = 0
	case written.Records == 0:
		s.archive.Discard(f.File)
	default:
		s.archive.Abandon(f.File)
	}
}

// finish adds the file's counts to tail, writes it as the last message, and closes the file.
func (s *session) finish(tail manifest.Tail) (*filewriter.Finished, error) {
	f := s.file
	written, lost := f.Flows()
	s.chooseOwnDomain()
	f.own.Now = cmp.Or(f.maxExportTime, f.own.Now)
	tail.Records = written.Records
	tail.LostRecords = s.unreported + lost.Records
	tail.Gaps = f.gaps
	ending := flowipfix.Ending{FirstExport: cmp.Or(f.minExportTime, f.own.Now), Session: s.peer, Tail: tail}
	if !f.hasUnknownTimes {
		ending.Window = f.window
	}
	err := flowipfix.EndFile(f.own, &ending)
	if err != nil && tail.Chain != nil { // without its tail, the file cannot be a link of the chain
		return nil, err
	}
	s.noteDiskError(err)
	return f.Finish()
}
