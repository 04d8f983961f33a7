package archive

import (
	"path/filepath"
	"slices"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
)

// recover seals what an earlier run left unfinished, and states what it could not.
func (a *Archive) recover() error {
	if a.recovered {
		return nil
	}
	leftovers, err := Leftovers(a.disk, a.cfg.Dir, prefix)
	if err != nil {
		return err
	}
	// A crash leaves one file open, and perhaps the remains of a sealed one.
	open := slices.DeleteFunc(slices.Clone(leftovers), func(l Leftover) bool { return osfile.Exists(l.Path) })
	for _, l := range leftovers {
		if err := a.finish(l, len(open) == 1); err != nil {
			return err
		}
	}
	if a.facts.Earlier != nil { // that run had no file open, or it has gone
		head := a.cfg.Head
		head.Checkpointed = a.cfg.Signer() != nil
		err = a.salvage(&Recoverable{Head: head, first: ipfix.Header{ExportTime: uint32(a.facts.Earlier.Start.Unix())}}, a.nextName(a.facts.Earlier.Start))
	}
	a.recovered = err == nil
	return err
}

func (a *Archive) finish(l Leftover, alone bool) error {
	if sealed, err := a.completeSealing(l); err != nil {
		return err
	} else if sealed {
		return l.Clear()
	}
	s, err := a.believable(l, alone)
	if err != nil {
		return err
	}
	if s != nil {
		a.facts.place = place{s.Head.Chain.ID, manifest.ChainLink{Position: l.position - 1, SHA256: s.Head.Chain.Previous}}
		if err := a.salvage(s, filepath.Base(l.Path)); err != nil {
			return err
		}
		return l.Clear()
	}
	suffix, why := filereader.AsideSuffix, "no crash leaves such a file"
	if alone && l.position == a.facts.Last.Position+1 {
		suffix, why = filereader.RestSuffix, "this key has vouched for none of it"
	}
	n, err := l.setAside(suffix, why)
	a.facts.SetAside += n
	a.facts.LossUnknown = a.facts.LossUnknown || n > 0 && a.facts.Earlier == nil
	return err
}

// completeSealing gives the chain's last file its name, and reports whether the
// leftover is that of a sealed file.
func (a *Archive) completeSealing(l Leftover) (sealed bool, err error) {
	done, err := l.finishedAs(a.facts.Last)
	if err != nil {
		return false, err
	}
	if osfile.Exists(l.Path) {
		named, err := Leftover{l.Path, l.disk, l.position, []string{l.Path}}.finishedAs(a.facts.Last)
		if done == nil || named != nil || err != nil || !a.facts.Finished {
			return l.position <= a.facts.Last.Position, err
		}
	} else if done == nil {
		return false, nil
	}
	if a.facts.Finished {
		return true, a.seal(done, a.facts.Current)
	}
	// Only the state names it, so it gets no signature that it doesn't have.
	checker, _ := a.checker()
	if f := checker.Check(l.Path, done.Part); osfile.IsFault(f.Err) {
		return false, f.Err
	} else if f.Status != audit.OK {
		return false, nil
	}
	if err := done.Publish(); err != nil {
		return false, err
	}
	a.logSealed(done)
	return true, nil
}

// believable returns the part of a leftover that may be signed as the next file, or nil.
func (a *Archive) believable(l Leftover, alone bool) (*Recoverable, error) {
	secret := a.cfg.Signer().Secret()
	s, err := l.Scan(marksKey(secret), a.facts.Stored)
	if err != nil {
		return nil, err
	}
	if s.Head.Chain == nil && alone && (secret == nil || !a.facts.Marked) {
		// Early releases made no marks. Their file is recovered once, and says so.
		if s, err = l.Scan(nil, 0); err != nil || secret != nil && !s.mayBeEarly() {
			return nil, err
		}
		s.Head.Unauthenticated, secret = secret != nil, nil
	}
	claim, next := s.Head.Chain, a.next(filepath.Base(l.Path))
	switch {
	case claim == nil || claim.Name != next.Name || claim.Position != l.position:
	case *claim == *next:
		return s, nil
	case a.facts.Last.Position == 0 && (secret != nil || alone && l.position == 1): // there is no state, and no other file
		if (place{claim.ID, manifest.ChainLink{Position: l.position - 1, SHA256: claim.Previous}}).isValid() {
			return s, nil
		}
	}
	return nil, nil
}

func (s *Recoverable) mayBeEarly() bool {
	return !s.Head.Checkpointed && !s.undecodable && s.Head.Chain != nil && isEarlyChain(s.Head.Chain.ID)
}

// salvage seals a survey's messages as the next file, with the account of the
// runs that could not state their own.
func (a *Archive) salvage(s *Recoverable, name string) error {
	if err := a.makeWay(name); err != nil {
		return err
	}
	s.Head.Chain = a.next(name)
	tail := a.NextTail(s.size)
	tail.Period = a.facts.Earlier
	tail.LossUnknown = tail.LossUnknown || tail.Period == nil || s.size < a.facts.Stored
	done, err := s.Copy(a.disk, a.path(name), tail)
	if err != nil {
		return err
	}
	return a.seal(done, a.facts.Current)
}
