package archive

import (
	"path/filepath"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
)

// recover seals or quarantines the files that earlier runs left unfinished, and reports
// the counters that those runs left in the journal. Once it has succeeded, it does nothing.
func (a *Archive) recover() error {
	if a.recovered {
		return nil
	}
	leftovers, err := Leftovers(a.disk, a.cfg.Dir, manifest.ChainPrefix)
	if err != nil {
		return err
	}
	// A crash leaves one file open, and perhaps the remains of a sealed file.
	openFiles := 0
	for _, l := range leftovers {
		if !osfile.Exists(l.Path) {
			openFiles++
		}
	}
	for _, l := range leftovers {
		if err := a.recoverLeftover(l, openFiles == 1); err != nil {
			return err
		}
	}
	// If no recovered file has taken the counters, a file without records reports them.
	if unreported := a.state.EarlierRuns; unreported != nil {
		empty := &Recoverable{Head: a.cfg.Head, firstHeader: ipfix.Header{ExportTime: uint32(unreported.Start.Unix())}}
		empty.Head.Checkpointed = a.cfg.Signer() != nil
		err = a.sealRecovered(empty, a.nextName(unreported.Start))
	}
	a.recovered = err == nil
	return err
}

// recoverLeftover completes the sealing of l, or else seals a copy of its authentic part,
// or else quarantines it. oneOpenFile says that the directory has exactly one
// unfinished file, as after a real crash.
func (a *Archive) recoverLeftover(l Leftover, oneOpenFile bool) error {
	if sealed, err := a.completeSealing(l); err != nil {
		return err
	} else if sealed {
		return l.Clear()
	}
	content, err := a.signablePart(l, oneOpenFile)
	if err != nil {
		return err
	}
	if content != nil {
		a.state.chainEnd = endBefore(content.Head.Chain)
		if err := a.sealRecovered(content, filepath.Base(l.Path)); err != nil {
			return err
		}
		return l.Clear()
	}
	suffix, why := filereader.QuarantineSuffix, whyNotFromCrash
	if oneOpenFile && l.position == a.state.Last.Position+1 {
		suffix, why = filereader.RestSuffix, whyUnauthenticated
	}
	count, err := l.quarantine(suffix, why)
	a.state.Quarantined += count
	if count > 0 && a.state.EarlierRuns == nil {
		a.state.LossUnknown = true
	}
	return err
}

// endBefore returns the end of the chain that a file with this place follows.
func endBefore(place *manifest.Chain) chainEnd {
	return chainEnd{ChainID: place.ID, Last: manifest.ChainLink{Position: place.Position - 1, SHA256: place.Previous}}
}

// completeSealing does the remaining steps of sealing if l holds the chain's last file.
// It reports whether l belongs to a file that is now sealed, or was already, so that
// the caller only has to clear it.
func (a *Archive) completeSealing(l Leftover) (sealed bool, err error) {
	finished, err := l.finishedAs(a.state.Last)
	if err != nil {
		return false, err
	}
	if osfile.Exists(l.Path) {
		// The file under the final name gives way only if the journal shows that a part is the real file.
		underFinalName := Leftover{Path: l.Path, disk: l.disk, position: l.position, parts: []string{l.Path}}
		published, err := underFinalName.finishedAs(a.state.Last)
		if finished == nil || published != nil || err != nil || !a.state.LastIsOurs {
			return l.position <= a.state.Last.Position, err
		}
	} else if finished == nil {
		return false, nil
	}
	if a.state.LastIsOurs {
		return true, a.seal(finished, a.state.ThisRun)
	}
	// Only the unauthenticated state file names this file. So it is not signed here, and
	// gets its name only if it has a good signature already.
	checker, _ := a.newChecker()
	if f := checker.Check(l.Path, finished.Part); osfile.IsFault(f.Err) {
		return false, f.Err
	} else if f.Status != audit.OK {
		return false, nil
	}
	if err := finished.Publish(); err != nil {
		return false, err
	}
	a.announceSealed(finished)
	return true, nil
}

// signablePart returns the part of l that may be signed as the chain's next file, or nil.
// The part's head has l's name and position.
func (a *Archive) signablePart(l Leftover, oneOpenFile bool) (*Recoverable, error) {
	secret := a.cfg.Signer().Secret()
	content, err := l.Scan(checkpointKey(secret), a.state.OpenFileSize)
	if err != nil {
		return nil, err
	}
	authenticated := secret != nil
	if content.Head.Chain == nil && oneOpenFile && (secret == nil || !a.state.Checkpointed) {
		// Early releases made no checkpoints. Their open file is recovered once, and its new head says so.
		content, err = l.Scan(nil, 0)
		if err != nil || secret != nil && !content.mayBeOfEarlyRelease() {
			return nil, err
		}
		content.Head.Unauthenticated = secret != nil
		authenticated = false
	}
	claimed, expected := content.Head.Chain, a.nextPlace(filepath.Base(l.Path))
	if claimed == nil || claimed.Name != expected.Name || claimed.Position != l.position {
		return nil, nil
	}
	if *claimed == *expected {
		return content, nil
	}
	// Without a state file or a sealed file, the leftover itself says where the chain stands.
	mayDefineChain := a.state.Last.Position == 0 && (authenticated || oneOpenFile && l.position == 1)
	if mayDefineChain && endBefore(claimed).isValid() {
		return content, nil
	}
	return nil, nil
}

// mayBeOfEarlyRelease reports whether a release without checkpoints can have written r.
func (r *Recoverable) mayBeOfEarlyRelease() bool {
	return !r.Head.Checkpointed && !r.undecodable && r.Head.Chain != nil && isEarlyChain(r.Head.Chain.ID)
}

// sealRecovered copies the messages of content into the chain's next file, and seals it
// under name. Its tail reports the counters that earlier runs left in the journal.
func (a *Archive) sealRecovered(content *Recoverable, name string) error {
	if err := a.freeName(name); err != nil {
		return err
	}
	content.Head.Chain = a.nextPlace(name)
	tail := a.NextTail(content.size)
	tail.Period = a.state.EarlierRuns
	if tail.Period == nil || content.size < a.state.OpenFileSize {
		tail.LossUnknown = true
	}
	finished, err := content.Copy(a.disk, a.path(name), tail)
	if err != nil {
		return err
	}
	return a.seal(finished, a.state.ThisRun)
}
