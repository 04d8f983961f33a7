package sink

// This file opens, ends and seals the files of a Directory.

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/meter"
)

// finishedFile is a complete file that has yet to be sealed. It keeps the beginning of its period, so that the next
// file can cover that period too if this file is taken away.
type finishedFile struct {
	*archive.File
	flows       flow.Tally
	periodStart int64
	periodBase  counters
}

// ensureFile seals any finished file, and then creates the next file unless a file is open.
func (s *Directory) ensureFile() error {
	if err := s.seal(); err != nil || s.current != nil {
		return err
	}
	file, err := s.archive.Create(time.Unix(0, s.periodStart), s.cfg.Head)
	if err != nil {
		return err
	}
	s.archived = file
	if s.current, err = s.beginFile(file.File, &file.Head, s.periodStart); err != nil {
		s.current = nil
		s.archive.Discard(file)
	}
	return err
}

// endBatch syncs the open file when that is due, in a directory that is recreated if someone has removed it.
func (s *Directory) endBatch(p *meter.Progress) {
	sync := s.isSyncDue()
	if sync {
		s.fail(s.archive.Recreate())
	}
	s.current.endBatch(p, sync)
	s.dropIfGone()
}

// dropIfGone gives up the open file if someone has moved, removed or truncated it. Its records count as lost, and its
// period goes on in a new file.
func (s *Directory) dropIfGone() {
	if s.current != nil && s.current.file.Gone() {
		s.current.flush(false)
		s.archive.Discard(s.archived)
		s.current.retire()
	}
}

// rotate ends the period at end, and seals its file. If the disk refuses to finish the file, the period goes on.
// If only the sealing fails, the file stays in s.unsealed.
func (s *Directory) rotate(end int64) error {
	if err := s.ensureFile(); err != nil {
		return err
	}
	s.fail(s.archive.Recreate())
	file := s.current.file
	ended := finishedFile{File: s.archived, periodStart: s.periodStart, periodBase: s.periodBase}
	stored, waiting := file.Size()
	finish := func(tail manifest.Tail) (*filewriter.Finished, error) { return s.current.finish(end, tail) }
	if err := s.archive.Finish(s.archived, stored+waiting+tailRoom, finish); err != nil {
		s.dropIfGone()
		return err
	}
	ended.flows, _ = file.Flows()
	s.unsealed = &ended
	s.periodEnd = s.boundaryAfter(end)
	s.savedLosses = s.periodBase.lost
	return s.seal()
}

// seal adds the finished file, if there is any, to the chain. If someone has taken the file away, its records count
// as lost, and its period becomes part of the current period. After any other error, seal can be called again.
func (s *Directory) seal() error {
	f := s.unsealed
	if f == nil {
		return nil
	}
	path, err := s.archive.Seal(f.File)
	if err == nil {
		s.report.Sealed = path
		s.report.SealedAt = time.Now()
		s.unsealed = nil
		s.savedLosses = s.periodBase.lost
	} else if errors.Is(err, filewriter.ErrGone) {
		s.report.Delivered = s.report.Delivered.Minus(f.flows)
		s.report.Lost.Add(f.flows)
		s.periodStart = f.periodStart
		s.periodBase = f.periodBase
		s.unsealed = nil
	}
	return err
}

// unreportedPeriod returns the account of the time from the last finished file to end.
func (s *Directory) unreportedPeriod(end int64) *manifest.Period {
	return s.period(&counters{stats: s.progress.Stats, lost: s.allLost()}, end)
}

// saveLosses writes the current period's account to the journal, where it survives a crash. It does so only if
// further records have been lost, and at a limited rate.
func (s *Directory) saveLosses() {
	lost := s.allLost()
	if lost != s.savedLosses && time.Since(s.lossesSavedAt) >= max(s.cfg.SyncEvery, s.cfg.RetryEvery) {
		s.archive.SaveUnreported(s.unreportedPeriod(max(s.progress.Now, s.periodStart)))
		s.savedLosses = lost
		s.lossesSavedAt = time.Now()
	}
}

// Close implements meter.Sink. It seals the last file and unlocks the directory. If the disk refuses that file even
// after the reserved room has been freed, the journal keeps the file's account for the next start.
func (s *Directory) Close(p *meter.Progress) error {
	now := p.Now
	if !s.started { // an empty capture has no time
		now = cmp.Or(now, time.Now().UnixNano())
		s.advance(now)
	}
	s.progress = *p
	now = max(now, s.periodStart)
	earlier := s.unsealed
	isLastFinished := func() bool { return s.unsealed != nil && s.unsealed != earlier }
	err := s.rotate(now)
	for tries := 2; err != nil && tries > 0; tries-- {
		s.fail(err)
		s.archive.MakeRoom()
		s.archive.FreeReserve()
		if isLastFinished() {
			err = s.seal()
		} else {
			err = s.rotate(now)
		}
	}
	var unreported *manifest.Period
	var stored int64
	if s.current != nil {
		stored, _ = s.current.file.Size()
		s.archive.Abandon(s.archived)
		s.current.retire()
	}
	if err != nil && !isLastFinished() {
		unreported = s.unreportedPeriod(now)
	}
	s.archive.Close(unreported, stored)
	if err != nil {
		return fmt.Errorf("%w (the next start seals what was stored, and reports the loss)", err)
	}
	return nil
}
