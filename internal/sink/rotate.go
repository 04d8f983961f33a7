package sink

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/meter"
)

// finished is a whole file that has no name yet, and where its period began.
type finished struct {
	*filewriter.Finished
	flows flow.Tally
	start int64
	base  meter.Progress
}

// open sees to it that there is a file to write to.
func (s *Directory) open() error {
	if err := s.seal(); err != nil || s.session != nil {
		return err
	}
	head := s.cfg.Head
	file, err := s.archive.Next(time.Unix(0, s.periodStart), &head)
	if err != nil {
		return err
	}
	if s.session, err = s.begin(file, &head, s.periodStart); err != nil {
		s.session = nil
		file.Discard()
	}
	return err
}

func (s *Directory) endBatch(p *meter.Progress) {
	sync := s.isSyncDue()
	if sync {
		s.fail(s.archive.Recreate())
	}
	s.session.endBatch(p, sync)
	s.dropIfGone()
}

// dropIfGone gives up a file that someone has spoilt. Its period goes on in a new one.
func (s *Directory) dropIfGone() {
	if s.session != nil && s.session.file.Gone() {
		s.session.flush(false)
		s.session.file.Discard()
		s.session.account()
	}
}

// rotate ends the period at end. If the disk refuses, the period goes on.
func (s *Directory) rotate(end int64) error {
	if err := s.open(); err != nil {
		return err
	}
	s.fail(s.archive.Recreate())
	file, next := s.session.file, finished{start: s.periodStart, base: s.periodBase}
	stored, waiting := file.Size()
	var err error
	if next.Finished, err = s.session.finish(end, s.archive.NextTail(stored+waiting+tailRoom)); err != nil {
		s.dropIfGone()
		return err
	}
	next.flows, _ = file.Flows()
	s.unsealed, s.boundary, s.noted = &next, s.boundaryAfter(end), s.periodBase.Overflow
	return s.seal()
}

func (s *Directory) seal() error {
	f := s.unsealed
	if f == nil {
		return nil
	}
	err := s.archive.Seal(f.Finished)
	if err == nil {
		s.report.Sealed, s.report.SealedAt, s.unsealed = f.Path, time.Now(), nil
		s.noted = s.periodBase.Overflow
	} else if errors.Is(err, filewriter.ErrGone) {
		s.report.Delivered = s.report.Delivered.Minus(f.flows)
		s.report.Lost.Add(f.flows)
		s.periodStart, s.periodBase, s.unsealed = f.start, f.base, nil
	}
	return err
}

// unstated returns the account of the time since the last finished file.
func (s *Directory) unstated(end int64) *manifest.Period {
	closing := s.last
	closing.Overflow.Add(s.lost())
	return s.period(&closing, end)
}

// noteLosses keeps the count of lost records where a crash cannot take it.
func (s *Directory) noteLosses() {
	lost := s.lost()
	lost.Add(s.last.Overflow)
	if lost != s.noted && time.Since(s.notedAt) >= max(s.cfg.SyncEvery, s.cfg.RetryEvery) {
		s.archive.SaveUnreported(s.unstated(max(s.last.Now, s.periodStart)))
		s.noted, s.notedAt = lost, time.Now()
	}
}

// Close implements meter.Sink. If the disk refuses the last file even with the
// reserve, the journal keeps its account for the next start.
func (s *Directory) Close(p *meter.Progress) error {
	now := p.Now
	if !s.started { // an empty capture has no time
		now = cmp.Or(now, time.Now().UnixNano())
		s.advance(now)
	}
	s.last, now = *p, max(now, s.periodStart)
	earlier := s.unsealed
	isLast := func() bool { return s.unsealed != nil && s.unsealed != earlier }
	err := s.rotate(now)
	for tries := 2; err != nil && tries > 0; tries-- {
		s.fail(err)
		s.archive.MakeRoom()
		s.archive.FreeReserve()
		if isLast() {
			err = s.seal()
		} else {
			err = s.rotate(now)
		}
	}
	var unstated *manifest.Period
	var stored int64
	if s.session != nil {
		stored, _ = s.session.file.Size()
		s.session.file.Abandon()
		s.session.account()
	}
	if err != nil && !isLast() {
		unstated = s.unstated(now)
	}
	s.archive.Close(unstated, stored)
	if err != nil {
		return fmt.Errorf("%w (the next start seals what was stored, and states the loss)", err)
	}
	return nil
}
