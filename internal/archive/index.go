package archive

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

const (
	// indexName is the file of the retention index. With the chain's id, it is also the
	// purpose in each line's MAC. It is a released format, so it keeps the word "ledger".
	indexName = ".chain.ledger"
	// liveWait is how long the start of live capture waits for the scan of files that the index lacks.
	liveWait = time.Second
	// tokenSize is the size that retention assumes for a time-stamp token, which arrives after sealing.
	tokenSize = 8 << 10
	// signatureOverhead is the size of a signature without its certificates, for a key of 3,072 bits.
	signatureOverhead = 640
)

// indexEntry is what retention knows of a sealed file.
type indexEntry struct {
	name     string
	position uint64    // 0 for a collector's file of no chain
	size     int64     // with its signature, and room for its token
	sealedAt time.Time // zero if the file does not verify; its size is then 0
	otherKey string    // the signer's key as cms.KeyOf names it; empty for the probe's own
	// changedAt is the change time of the file that was verified or sealed; see osfile.ChangedAt.
	changedAt int64
	isGivenUp bool // retention has decided to delete this unchained file
}

func (e indexEntry) isChained() bool { return e.position > 0 }

func (e indexEntry) isSealedBefore(t time.Time) bool {
	return !e.sealedAt.IsZero() && e.sealedAt.Before(t)
}

func byPosition(a, b indexEntry) int { return cmp.Compare(a.position, b.position) }

// retentionIndex lists the archive's files with their sizes and times. It is empty if
// retention is off.
//
// The index's file has an authenticated line for each chained file, and spares the next start
// verifying it again, unless it has changed since. A start verifies the files that it finds no
// line for, so the index's file is never synced and errors in writing it are ignored.
type retentionIndex struct {
	// entries are in the order in which they are deleted, which is that of sealing. But the
	// unchained files of earlier runs come first: anyone can forge their sizes, so they must
	// never cause a signed file to be deleted.
	entries   []indexEntry
	totalSize int64
	ownSize   int64 // of the entries of the probe's own key

	scanResult chan []indexEntry // nil once the scan's result is among the entries
	cancelScan context.CancelFunc

	file      osfile.File // nil if the file has to be rewritten
	secret    []byte      // that the file's lines are authenticated with
	fileSize  int64
	lineCount int64 // entries given to the file since it was rewritten; some may be deleted by now

	nextListing time.Time // see forgetMoved
}

// addSize adds the size of e to the totals; a sign of -1 subtracts it.
func (x *retentionIndex) addSize(e indexEntry, sign int64) {
	x.totalSize += sign * e.size
	if e.otherKey == "" {
		x.ownSize += sign * e.size
	}
}

// setEntries replaces the entries, and adds up their sizes.
func (x *retentionIndex) setEntries(entries []indexEntry) {
	x.entries = entries
	x.totalSize, x.ownSize = 0, 0
	for _, e := range entries {
		x.addSize(e, 1)
	}
}

func (x *retentionIndex) closeFile() {
	if x.file != nil {
		_ = x.file.Close() // the next start scans what the file lacks
	}
	x.file = nil
}

// openIndex fills the index from the names in the directory, if retention is on. Another
// goroutine examines the files. openIndex waits for it, but under Config.Live no longer than liveWait.
func (a *Archive) openIndex(names []string) {
	if !a.cfg.retentionIsOn() {
		return
	}
	if !a.hasChain && slices.Contains(names, stateFileName) {
		slog.Warn("retention leaves the files of the folder's chain alone, since nothing is signed")
	}
	end := a.state.chainEnd // the goroutine must not read a.state
	if a.pending != nil {   // sealing enters it
		end.Last.Position--
	}
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan []indexEntry, 1)
	a.index.scanResult = result
	a.index.cancelScan = cancel
	stored := a.readIndex()
	go func() { result <- a.scanFiles(ctx, names, end, stored) }()
	var timeout <-chan time.Time
	if a.cfg.Live {
		timeout = time.After(liveWait)
	}
	select {
	case found := <-result:
		a.mergeScanned(found)
	case <-timeout:
		unknown := max(0, len(a.sealedFiles(names))-len(stored))
		slog.Info("retention waits until the folder's earlier files are verified", "files", unknown)
	}
}

// scanFiles returns the entries of the archive's files among names, in the index's order.
// Other files get no entry, so retention never deletes them. stored is what readIndex has
// returned. It runs beside the Archive's other work, and so uses only fields that never change.
func (a *Archive) scanFiles(
	ctx context.Context, names []string, end chainEnd, stored map[string]indexEntry,
) (found []indexEntry) {
	for _, name := range names {
		prefix, _ := manifest.ParseName(name)
		if ctx.Err() != nil || !a.isOwnPrefix(prefix) || prefix == openPrefix {
			continue
		}
		info, err := a.disk.Stat(a.path(name))
		if err != nil || !info.Mode().IsRegular() {
			continue
		}
		e, ok := stored[name]
		if !ok || e.changedAt != osfile.ChangedAt(info) || e.position > end.Last.Position {
			e, ok = a.examine(name, info, end)
		}
		if ok {
			found = append(found, e)
		}
	}
	slices.SortStableFunc(found, func(a, b indexEntry) int {
		return cmp.Or(byPosition(a, b), a.sealedAt.Compare(b.sealedAt))
	})
	return found
}

// examine returns the entry of a sealed file, and whether it is the archive's: a collector's
// unchained file, or one whose head claims to be of the chain. It verifies the latter.
func (a *Archive) examine(name string, info fs.FileInfo, end chainEnd) (_ indexEntry, isOurs bool) {
	path := a.path(name)
	claimed := indexEntry{name: name, position: a.positionIn(name), changedAt: osfile.ChangedAt(info)}
	unverified := claimed
	unverified.size, unverified.sealedAt = info.Size(), info.ModTime()
	var head *manifest.Head
	if claimed.isChained() { // files of TLS and DTLS can be of either kind, so the head decides
		if head, _ = filereader.ReadHead(a.disk, path); head == nil {
			return claimed, false
		}
	}
	if head == nil || a.cfg.Collector && head.Session != nil && !head.ChainInTail {
		unverified.position = 0
		if signature, err := a.disk.Stat(path + filereader.SignatureSuffix); err == nil {
			unverified.size += signature.Size()
		}
		return unverified, true
	}
	if claimed.position > end.Last.Position || !mayBeOfChain(head, end.ChainID, name) {
		return claimed, false
	}
	checker, ownKey := a.newChecker()
	if ownKey == "" { // a probe that signs nothing cannot be made to sign a false deletion
		return unverified, true
	}
	f := checker.Check(path, path)
	if f.Chain != nil && f.Chain.ID != end.ChainID {
		return claimed, false
	}
	if !isSignedAt(f, claimed.position) {
		slog.Warn("a file does not verify: retention ignores its size and age", "file", path, "error", f.Cause)
		return claimed, true
	}
	return a.verifiedEntry(claimed, f, ownKey), true
}

// mayBeOfChain reports whether a head allows that its file belongs to the chain under
// this name. A collector's file has its place in the tail, so its head rules nothing out.
func mayBeOfChain(head *manifest.Head, chainID, name string) bool {
	return head.ChainInTail || head.Chain != nil && head.Chain.ID == chainID && head.Chain.Name == name
}

// verifiedEntry returns e with the size, time and key of f, whose signature is good.
func (a *Archive) verifiedEntry(e indexEntry, f *audit.File, ownKey string) indexEntry {
	signer := cmp.Or(f.SignedBy(ownKey), &f.Signers[0])
	e.size = f.Size + min(f.SignatureSize, a.signatureRoom()) + a.tokenRoom()
	e.sealedAt = cmp.Or(signer.Time, a.ages.now())
	tailHasTime := f.Tail != nil && !f.Unauthenticated && !f.SealedAt.IsZero()
	if tailHasTime && f.SealedAt.Before(e.sealedAt) { // signing a file again does not make it younger
		e.sealedAt = f.SealedAt
	}
	if signer.Key != ownKey {
		e.otherKey = signer.Key
	}
	return e
}

// signatureRoom returns the bytes that a signature by the probe's identity takes. No
// signature counts for more, since anyone can pad a signature file. There must be an identity.
func (a *Archive) signatureRoom() int64 {
	size := int64(signatureOverhead)
	for _, cert := range a.cfg.Signer().Chain {
		size += int64(len(cert.Raw))
	}
	return size
}

// tokenRoom returns the bytes to reserve for each file's time-stamp token.
func (a *Archive) tokenRoom() int64 {
	if a.cfg.Stamper == nil {
		return 0
	}
	return tokenSize
}

// mergeScanned puts the result of scanFiles before this run's entries. The index is then complete.
func (a *Archive) mergeScanned(found []indexEntry) {
	a.ages.checkEarlierRuns(found)
	a.index.setEntries(append(found, a.index.entries...))
	a.index.scanResult = nil
	if a.hasChain {
		a.rewriteIndex()
	}
}

// updateIndex takes in the scan's result if it has arrived, and then the unchained files
// that have been sealed. It reports whether the index is complete.
func (a *Archive) updateIndex() (isComplete bool) {
	x := &a.index
	select {
	case found := <-x.scanResult:
		a.mergeScanned(found)
	default:
	}
	if x.scanResult != nil {
		return false
	}
	a.dirMu.Lock()
	defer a.dirMu.Unlock()
	for _, file := range a.unindexed {
		at := len(x.entries)
		if firstChained := slices.IndexFunc(x.entries, indexEntry.isChained); file.isRecovered && firstChained >= 0 {
			at = firstChained
		}
		x.entries = slices.Insert(x.entries, at, file.indexEntry)
		x.addSize(file.indexEntry, 1)
	}
	a.unindexed = nil
	return true
}

// unindexedFile is an unchained file that waits for updateIndex.
type unindexedFile struct {
	indexEntry
	isRecovered bool // anyone may have left it, so it counts as a file of an earlier run
}

// addUnchained has updateIndex enter f, which was just sealed. It does not need a.mu.
func (a *Archive) addUnchained(f *filewriter.Finished, isRecovered bool) {
	if !a.cfg.retentionIsOn() {
		return
	}
	e := indexEntry{name: filepath.Base(f.Path), size: f.Size, sealedAt: a.ages.now()}
	a.dirMu.Lock()
	defer a.dirMu.Unlock()
	a.unindexed = append(a.unindexed, unindexedFile{e, isRecovered})
}

// addToIndex enters f, which was just sealed as the chain's last file.
func (a *Archive) addToIndex(f *filewriter.Finished) {
	if !a.cfg.retentionIsOn() {
		return
	}
	x := &a.index
	e := indexEntry{
		name:     filepath.Base(f.Path),
		position: a.state.Last.Position,
		size:     f.Size + a.tokenRoom(),
		sealedAt: a.ages.now(),
	}
	if info, err := a.disk.Stat(f.Path); err == nil { // otherwise the next start verifies the file
		e.changedAt = osfile.ChangedAt(info)
	}
	x.entries = append(x.entries, e)
	x.addSize(e, 1)
	isMostlyStale := x.lineCount > 2*int64(len(x.entries))+100
	if x.scanResult != nil {
		return // until the scan has ended, the stored lines say more than the entries
	}
	if x.file == nil || isMostlyStale || !bytes.Equal(x.secret, a.cfg.Signer().Secret()) {
		a.rewriteIndex()
	} else {
		a.appendIndexLines(e)
	}
}

// rewriteIndex replaces the index's file by one with the current entries, under the current key.
func (a *Archive) rewriteIndex() {
	x := &a.index
	x.closeFile()
	x.secret = a.cfg.Signer().Secret()
	x.fileSize, x.lineCount = 0, 0
	part, err := osfile.CreatePart(a.disk, a.path(indexName), filewriter.Mode)
	if err != nil {
		return
	}
	x.file = part
	a.appendIndexLines(x.entries...)
	if x.file == nil || a.disk.Rename(part.Name(), a.path(indexName), true) != nil {
		x.closeFile()
		_ = a.disk.Remove(part.Name()) // if it stays, the next start removes it
	}
}

// appendIndexLines adds entries to the index's file, and closes the file if that fails.
// It leaves out unchained files, files that do not verify, and the files of other keys, which
// `probe sign` may yet make ours.
func (a *Archive) appendIndexLines(entries ...indexEntry) {
	x := &a.index
	var lines []byte
	for _, e := range entries {
		if e.isChained() && e.otherKey == "" && !e.sealedAt.IsZero() {
			text := fmt.Appendf(nil, "%s %d %d %d", e.name, e.size, e.sealedAt.UnixMilli(), e.changedAt)
			lines = append(lines, authenticatedLine(x.secret, indexName+a.state.ChainID, text)...)
		}
	}
	if _, err := x.file.WriteAt(lines, x.fileSize); err != nil {
		x.closeFile()
	}
	x.fileSize += int64(len(lines))
	x.lineCount += int64(len(entries))
}

// readIndex returns, by name, the stored entries that the probe's key authenticates. It
// stops at the first error, since the files without an entry are scanned.
func (a *Archive) readIndex() map[string]indexEntry {
	stored := map[string]indexEntry{}
	secret := a.cfg.Signer().Secret()
	_ = osfile.With(a.disk, a.path(indexName), func(f osfile.File) error {
		in := bufio.NewReader(f)
		for {
			line, err := in.ReadSlice('\n')
			if err != nil {
				return err
			}
			text := authenticText(secret, indexName+a.state.ChainID, line)
			fields := strings.Fields(string(text))
			if len(fields) != 4 { // the lines of release a24f148 lack the change time
				continue
			}
			name := fields[0]
			_, position := manifest.ParseName(name)
			size, _ := strconv.ParseInt(fields[1], 10, 64) // the MAC shows that the probe wrote the numbers
			millis, _ := strconv.ParseInt(fields[2], 10, 64)
			e := indexEntry{name: name, position: position, size: size, sealedAt: time.UnixMilli(millis)}
			e.changedAt, _ = strconv.ParseInt(fields[3], 10, 64)
			stored[name] = e
		}
	})
	return stored
}
