package collector

import (
	"cmp"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
)

// file is the open file of a session.
type file struct {
	*filewriter.File
	own            *ipfix.Writer // for the head and the tail, in a domain that the exporter doesn't use
	ownDomain      uint32
	endsAt, syncAt time.Time
	window         flowipfix.Window
	timeless       bool   // it has flows whose times are unknown
	first, last    uint32 // the least and the greatest export time
	opening        int64  // bytes of templates and options from before it
	gaps           map[uint32]manifest.Gaps
	reloads        uint64 // the collector's, when it was begun
	failed         bool   // a block was lost, perhaps with templates
}

func (s *session) fail(err error) {
	if err != nil {
		s.failDisk("cannot write: records are being lost", err)
		if s.file != nil {
			s.file.failed = true
		}
	}
}

func (s *session) write(message []byte, flows flow.Tally) { s.fail(s.file.Write(message, flows)) }

func (s *session) newWriter(domain uint32) *ipfix.Writer {
	w := ipfix.NewWriter(domain, ipfix.MaxMessage, func(message []byte) { s.write(message, flow.Tally{}) })
	w.Now = cmp.Or(s.file.last, s.exportTime, uint32(time.Now().Unix()))
	return w
}

// chooseDomain keeps our own templates apart from all that the exporter has.
func (s *session) chooseDomain() {
	for f := s.file; f.own == nil || s.domains[f.ownDomain] != nil; {
		f.ownDomain--
		f.own = s.newWriter(f.ownDomain)
	}
}

// open sees to it that there is a file with the templates in force. Nothing that
// the exporter sends goes into its name.
func (s *session) open() {
	if s.file == nil {
		now := time.Now()
		name := s.nextName(now)
		s.decoder.Epoch++
		s.fail(s.mend())
		f, err := filewriter.Create(filepath.Join(s.cfg.Dir, name), filewriter.Options{Compression: s.cfg.Compression, Secret: s.signer(s.peer).Secret()})
		s.fail(err)
		if err != nil {
			return
		}
		every := int64(s.cfg.Rotate)
		s.file = &file{File: f, endsAt: time.Unix(0, (now.UnixNano()/every+1)*every), gaps: map[uint32]manifest.Gaps{}, failed: true, reloads: s.reloads.Load()}
		for _, d := range s.domains {
			d.added = 0
		}
	}
	if stored, waiting := s.file.Size(); stored+waiting == 0 {
		head := s.cfg.Head
		head.Session, head.Checksums = s.peer, false // a message may be too long for one
		head.Checkpointed, head.ChainInTail, s.file.own = s.signer(s.peer) != nil, s.signer(s.peer) != nil, nil
		s.chooseDomain()
		s.fail(flowipfix.BeginFile(s.file.own, &head))
	}
	if s.file.failed {
		s.file.failed = false
		s.introduce()
	}
}

func (s *session) nextName(now time.Time) string {
	prefix, number := s.peer.Transport, s.position.Add(1)
	if s.signer(s.peer) != nil {
		prefix = archive.OpenPrefix
	} else if s.cfg.Signer() != nil && manifest.IsChained(prefix) {
		number += archive.UnchainedFrom
	}
	return manifest.Name(prefix, now, number) + s.cfg.Compression.Suffix()
}

// introduce writes the templates and options records that are in force. If
// those are many, they don't count toward the file's size.
func (s *session) introduce() {
	options := map[uint32][]ipfix.Record{}
	for _, r := range s.options.InForce() {
		options[r.Header.Domain] = append(options[r.Header.Domain], r)
	}
	for _, id := range slices.Sorted(maps.Keys(s.domains)) {
		d, w := s.domains[id], s.newWriter(id)
		w.SetSequence(d.next + d.added)
		for _, t := range s.decoder.Templates(id) {
			w.Announce(t)
		}
		standIn := &ipfix.Template{ID: d.ownID - 1} // for a template that was withdrawn or redefined
		for _, r := range options[id] {
			t := s.decoder.Template(id, r.Template.ID)
			if t == nil || !t.SameLayout(r.Template) {
				if !standIn.SameLayout(r.Template) {
					standIn = &ipfix.Template{ID: s.spareID(id, standIn.ID-1), Scopes: r.Template.Scopes, Fields: r.Template.Fields}
					w.ForgetTemplates()
				}
				t = standIn
			}
			w.Write(t, r.Data)
			d.added++
		}
		w.Flush()
	}
	if stored, waiting := s.file.Size(); stored+waiting > s.cfg.RotateSize/2 {
		s.file.opening = stored + waiting
	}
}

// rotateAndSync does either when it is due. A silent session gets no file.
func (s *session) rotateAndSync(now time.Time) {
	if s.file == nil {
		return
	}
	if stored, waiting := s.file.Size(); stored+waiting >= s.file.opening+s.cfg.RotateSize {
		s.fail(s.file.Flush())
	}
	if stored, _ := s.file.Size(); !now.Before(s.file.endsAt) || s.file.endsAt.Sub(now) > s.cfg.Rotate || stored >= s.file.opening+s.cfg.RotateSize || s.file.reloads != s.reloads.Load() || s.file.Gone() {
		s.seal()
	} else if now.After(s.file.syncAt) {
		s.fail(cmp.Or(s.mend(), s.file.Sync()))
		s.file.syncAt = now.Add(s.cfg.SyncEvery)
	}
}

// seal finishes the file. If the disk refuses, it is recovered later, and
// another file states what it lost.
func (s *session) seal() {
	f := s.file
	if f == nil {
		return
	}
	s.fail(cmp.Or(s.mend(), f.Sync()))
	var done *filewriter.Finished
	var path string
	var err error
	if s.signer(s.peer) == nil {
		done, err = s.finish(manifest.Tail{})
	} else {
		size, _ := f.Size()
		size += tailRoom + int64(len(s.peer.ExporterCertificate)+len(s.peer.CollectorCertificate))
		finish := func(tail manifest.Tail) (*filewriter.Finished, uint64, error) {
			finished, err := s.finish(tail)
			written, _ := f.Flows()
			return finished, written.Records, err
		}
		path, err = s.folder.collection.Append(filepath.Base(f.Path()), s.peer, size, finish)
	}
	s.fail(err)
	written, lost := f.Flows()
	if errors.Is(err, filewriter.ErrGone) && path != "" {
		written.Records, lost.Records = 0, lost.Records+written.Records
	}
	s.Stats.Stored.Add(written.Records)
	s.Stats.Lost.Add(lost.Records)
	s.file, s.unstated = nil, s.unstated+lost.Records
	switch {
	case done != nil:
		s.publish(&finished{done, s.peer, written.Records, s.unstated})
		s.unstated = 0
	case path != "" && !errors.Is(err, filewriter.ErrGone):
		s.countSealed() // the chain logs it
		s.unstated = 0
	case written.Records == 0:
		f.Discard()
	default:
		f.Abandon()
		if s.signer(s.peer) != nil {
			s.abandon(f.Path())
		}
	}
}

// tailRoom is about what a file's last message takes, without certificates.
const tailRoom = 1 << 10

// finish completes a tail, and ends the file with it.
func (s *session) finish(tail manifest.Tail) (*filewriter.Finished, error) {
	f := s.file
	written, lost := f.Flows()
	s.chooseDomain()
	f.own.Now = cmp.Or(f.last, f.own.Now)
	tail.Records, tail.LostRecords, tail.Gaps = written.Records, s.unstated+lost.Records, f.gaps
	ending := flowipfix.Ending{FirstExport: cmp.Or(f.first, f.own.Now), Session: s.peer, Tail: tail}
	if !f.timeless {
		ending.Window = f.window
	}
	err := flowipfix.EndFile(f.own, &ending)
	if err != nil && tail.Chain != nil { // without its tail, it is no link
		return nil, err
	}
	s.fail(err)
	return f.Finish()
}

// end seals the session's last file.
func (s *session) end() {
	s.seal()
	s.putOff(s.peer, s.unstated)
	s.options.Forget()
}
