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
	position uint64
	size     int64     // with its signature, and room for its token
	sealedAt time.Time // zero if the file does not verify; its size is then 0
	otherKey string    // the signer's key as cms.KeyOf names it; empty for the probe's own
}

func byPosition(a, b indexEntry) int { return cmp.Compare(a.position, b.position) }

// retentionIndex lists the chain's files with their sizes and times. It is empty if
// retention is off.
//
// The index's file has an authenticated line for each entry, and spares the next start
// verifying every flow file again. A start scans the flow files that it finds no line
// for, so the index's file is never synced and errors in writing it are ignored.
type retentionIndex struct {
	entries   []indexEntry // in the order of their positions
	totalSize int64
	ownSize   int64 // of the entries of the probe's own key

	scanResult chan []indexEntry // nil once the scan's result is among the entries
	cancelScan context.CancelFunc

	file      osfile.File // nil if the file has to be rewritten
	secret    []byte      // that the file's lines are authenticated with
	fileSize  int64
	lineCount int64 // entries given to the file since it was rewritten; some may be deleted by now

	listing listingBudget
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

// openIndex fills the index from the names in the directory, if retention is on. Files
// that the index's file lacks are verified by another goroutine. openIndex waits for
// it, but under Config.Live no longer than liveWait.
func (a *Archive) openIndex(names []string) {
	if !a.cfg.retentionIsOn() {
		return
	}
	stored := a.readIndex()
	var known, unknown []indexEntry
	for _, file := range a.sealedFiles(names) {
		if e, ok := stored[file.name]; ok {
			known = append(known, e)
		} else if file.position <= a.state.Last.Position {
			unknown = append(unknown, file)
		}
	}
	a.index.setEntries(known)
	a.removeOrphans(names)

	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan []indexEntry, 1)
	a.index.scanResult = result
	a.index.cancelScan = cancel
	chainID := a.state.ChainID // the goroutine must not read a.state
	go func() { result <- a.scanFiles(ctx, chainID, unknown) }()
	var timeout <-chan time.Time
	if a.cfg.Live {
		timeout = time.After(liveWait)
	}
	select {
	case found := <-result:
		a.mergeScanned(found)
	case <-timeout:
		slog.Info("retention waits until the folder's earlier files are verified", "files", len(unknown))
	}
}

// scanFiles verifies the files whose heads claim to be of the chain, and returns their
// entries. Other files get no entry, so retention never deletes them. It runs beside the
// Archive's owner, and so uses only fields that never change.
func (a *Archive) scanFiles(ctx context.Context, chainID string, files []indexEntry) (found []indexEntry) {
	checker, ownKey := a.newChecker()
	for _, e := range files {
		if ctx.Err() != nil {
			break
		}
		path := a.path(e.name)
		head, _ := filereader.ReadHead(a.disk, path) // nil for an unreadable file
		if head == nil || !mayBeOfChain(head, chainID, e.name) {
			continue
		}
		if ownKey == "" { // a probe that signs nothing cannot be made to sign a false deletion
			if info, err := a.disk.Stat(path); err == nil {
				e.size, e.sealedAt = info.Size(), info.ModTime()
			}
		} else if f := checker.Check(path, path); isSignedAt(f, e.position) && f.Chain.ID == chainID {
			e = a.verifiedEntry(e, f, ownKey)
		} else {
			slog.Warn("a file does not verify: retention ignores its size and age", "file", path, "error", f.Cause)
		}
		found = append(found, e)
	}
	return found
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
	e.sealedAt = cmp.Or(signer.Time, time.Now())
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

// mergeScanned adds the result of scanFiles to the index, which is then complete.
func (a *Archive) mergeScanned(found []indexEntry) {
	all := slices.Concat(found, a.index.entries)
	slices.SortStableFunc(all, byPosition)
	a.index.setEntries(all)
	a.index.scanResult = nil
	a.rewriteIndex()
}

// pollScan merges the scan's result if it has arrived, and reports whether the index is complete.
func (a *Archive) pollScan() (complete bool) {
	select {
	case found := <-a.index.scanResult:
		a.mergeScanned(found)
	default:
	}
	return a.index.scanResult == nil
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
		sealedAt: time.Now(),
	}
	x.entries = append(x.entries, e)
	x.addSize(e, 1)
	isMostlyStale := x.lineCount > 2*int64(len(x.entries))+100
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
// It leaves out files that do not verify, and the files of other keys, which `probe sign`
// may yet make ours.
func (a *Archive) appendIndexLines(entries ...indexEntry) {
	x := &a.index
	var lines []byte
	for _, e := range entries {
		if e.otherKey == "" && !e.sealedAt.IsZero() {
			text := fmt.Appendf(nil, "%s %d %d", e.name, e.size, e.sealedAt.UnixMilli())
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
			if len(fields) != 3 {
				continue
			}
			name := fields[0]
			_, position := manifest.ParseName(name)
			size, _ := strconv.ParseInt(fields[1], 10, 64) // the MAC shows that the probe wrote both numbers
			millis, _ := strconv.ParseInt(fields[2], 10, 64)
			stored[name] = indexEntry{name: name, position: position, size: size, sealedAt: time.UnixMilli(millis)}
		}
	})
	return stored
}
