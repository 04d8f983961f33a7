package archive

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

const (
	ledgerName = ".chain.ledger"
	// liveWait is how long live capture lets its start wait for a survey.
	liveWait = time.Second
	// tokenRoom is what a time-stamp token counts for, since it comes later.
	tokenRoom = 4 << 10
)

// entry is what retention knows of a file of the chain.
type entry struct {
	name     string
	position uint64
	size     int64     // with its signature
	sealedAt time.Time // zero if nobody vouches for the file; its size is then 0
	key      string    // of the signer, if that is not ourselves
}

func byPosition(a, b entry) int { return cmp.Compare(a.position, b.position) }

// ledger lists the chain's files for retention. Its file spares the next start
// reading them all again. What that lacks is surveyed, so it is never synced.
type ledger struct {
	entries []entry // in the order of their positions
	// The sizes of all entries, and of our own key's.
	total, own int64

	survey chan []entry // nil once all files are entered
	stop   context.CancelFunc

	file          osfile.File // nil if it is to be written anew
	secret        []byte
	length, lines int64
	listAt        time.Time // when to look for files that were moved away
}

func (l *ledger) count(e entry, sign int64) {
	l.total += sign * e.size
	if e.key == "" {
		l.own += sign * e.size
	}
}

func (l *ledger) set(entries []entry) {
	l.entries, l.total, l.own = entries, 0, 0
	for _, e := range entries {
		l.count(e, 1)
	}
}

func (l *ledger) closeFile() {
	if l.file != nil {
		_ = l.file.Close() // what it lacks is surveyed
	}
	l.file = nil
}

func (a *Archive) retains() bool { return a.cfg.KeepFor > 0 || a.cfg.KeepSize > 0 }

// openLedger enters the folder's files. Those that the ledger's file lacks are
// verified in the background.
func (a *Archive) openLedger(names []string) {
	if !a.retains() {
		return
	}
	l, noted := &a.ledger, a.readLedger()
	var known, unknown []entry
	for _, e := range a.sealedFiles(names) {
		if n, ok := noted[e.name]; ok {
			known = append(known, n)
		} else if e.position <= a.facts.Last.Position {
			unknown = append(unknown, e)
		}
	}
	l.set(known)
	a.removeOrphans(names)
	ctx, stop := context.WithCancel(context.Background())
	survey, chain := make(chan []entry, 1), a.facts.Chain
	l.survey, l.stop = survey, stop
	go func() { survey <- a.survey(ctx, chain, unknown) }()
	var patience <-chan time.Time
	if a.cfg.Live {
		patience = time.After(liveWait)
	}
	select {
	case found := <-survey:
		a.merge(found)
	case <-patience:
		slog.Info("retention waits until the folder's earlier files are verified", "files", len(unknown))
	}
}

// survey returns the entries of those files that claim to be of the chain. It
// touches nothing of a but what never changes.
func (a *Archive) survey(ctx context.Context, chain string, files []entry) (found []entry) {
	checker, own := a.checker()
	for _, e := range files {
		if ctx.Err() != nil {
			break
		}
		path := a.path(e.name)
		head, _ := filereader.ReadHead(a.disk, path) // what cannot be read stays
		if head == nil || !head.ChainInTail && (head.Chain == nil || head.Chain.ID != chain || head.Chain.Name != e.name) {
			continue
		}
		if own == "" { // nothing is signed, so nothing false can be
			if info, err := a.disk.Stat(path); err == nil {
				e.size, e.sealedAt = info.Size(), info.ModTime()
			}
		} else if f := checker.Check(path, path); isLink(f, e) && f.Chain.ID == chain {
			signer := cmp.Or(f.SignedBy(own), &f.Signers[0])
			e.size, e.sealedAt = f.Size+min(f.SignatureSize, a.signatureRoom())+a.tokenRoom(), cmp.Or(signer.Time, time.Now())
			if f.Tail != nil && !f.Unauthenticated && !f.SealedAt.IsZero() && f.SealedAt.Before(e.sealedAt) { // it was signed again later
				e.sealedAt = f.SealedAt
			}
			if signer.Key != own {
				e.key = signer.Key
			}
		} else {
			slog.Warn("a file does not verify, so retention goes by the later ones", "file", path, "error", f.Cause)
		}
		found = append(found, e)
	}
	return found
}

// signatureRoom is the most that a signature counts for, since anyone can pad one.
func (a *Archive) signatureRoom() (size int64) {
	for _, cert := range a.cfg.Signer().Chain {
		size += int64(len(cert.Raw))
	}
	return size + 640 // the rest of it, with a key of 3,072 bits
}

func (a *Archive) tokenRoom() int64 {
	if a.cfg.Stamper == nil {
		return 0
	}
	return tokenRoom
}

func (a *Archive) merge(found []entry) {
	l := &a.ledger
	l.set(slices.SortedStableFunc(slices.Values(append(found, l.entries...)), byPosition))
	l.survey = nil
	a.writeLedger()
}

// isSurveyed reports whether the ledger has all files.
func (a *Archive) isSurveyed() bool {
	select {
	case found := <-a.ledger.survey:
		a.merge(found)
	default:
	}
	return a.ledger.survey == nil
}

// enter adds a file that was just sealed.
func (a *Archive) enter(f *filewriter.Finished) {
	if !a.retains() {
		return
	}
	l, e := &a.ledger, entry{name: filepath.Base(f.Path), position: a.facts.Last.Position, size: f.Size + a.tokenRoom(), sealedAt: time.Now()}
	l.entries = append(l.entries, e)
	l.count(e, 1)
	if l.file == nil || l.lines > 2*int64(len(l.entries))+100 || !bytes.Equal(l.secret, a.cfg.Signer().Secret()) {
		a.writeLedger()
	} else {
		a.appendLedger(e)
	}
}

func (a *Archive) writeLedger() {
	l := &a.ledger
	l.closeFile()
	l.secret, l.length, l.lines = a.cfg.Signer().Secret(), 0, 0
	part, err := osfile.CreatePart(a.disk, a.path(ledgerName), filewriter.Mode)
	if err != nil {
		return
	}
	l.file = part
	a.appendLedger(l.entries...)
	if l.file == nil || a.disk.Rename(part.Name(), a.path(ledgerName), true) != nil {
		l.closeFile()
		_ = a.disk.Remove(part.Name()) // or else the next start does
	}
}

// appendLedger leaves out other keys' files, which `probe sign` may yet make ours.
func (a *Archive) appendLedger(entries ...entry) {
	l := &a.ledger
	var text []byte
	for _, e := range entries {
		if e.key == "" && !e.sealedAt.IsZero() {
			text = append(text, authenticate(l.secret, ledgerName+a.facts.Chain, fmt.Appendf(nil, "%s %d %d", e.name, e.size, e.sealedAt.UnixMilli()))...)
		}
	}
	if _, err := l.file.WriteAt(text, l.length); err != nil {
		l.closeFile()
	}
	l.length, l.lines = l.length+int64(len(text)), l.lines+int64(len(entries))
}

// readLedger returns the entries that our key vouches for, by name.
func (a *Archive) readLedger() map[string]entry {
	noted, secret := map[string]entry{}, a.cfg.Signer().Secret()
	_ = osfile.With(a.disk, a.path(ledgerName), func(f osfile.File) error { // what it lacks is surveyed
		for in := bufio.NewReader(f); ; {
			line, err := in.ReadSlice('\n')
			if err != nil {
				return err
			}
			if fields := strings.Fields(string(authentic(secret, ledgerName+a.facts.Chain, line))); len(fields) == 3 {
				_, position := manifest.ParseName(fields[0])
				size, _ := strconv.ParseInt(fields[1], 10, 64) // we wrote both
				millis, _ := strconv.ParseInt(fields[2], 10, 64)
				noted[fields[0]] = entry{name: fields[0], position: position, size: size, sealedAt: time.UnixMilli(millis)}
			}
		}
	})
	return noted
}
