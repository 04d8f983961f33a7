package archive

// This file takes up, at a start, the files that were open, being sealed, or waiting for a token or for shipping.

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// maxOpenFiles is the most leftovers of a collector that one start can sign. It is twice the most sessions.
const maxOpenFiles = 1 << 17

// resumeOpenFiles decides which of a collector's leftovers may join the chain. The journal
// lists the files that were open when it was written. Any other file must have been begun
// since the chain's last file, or else it may be a copy of one that is in the chain.
//
// Release a24f148 kept no list, and wrote no origin. So after a crash of that release,
// which only its journal can attest, any file with good checkpoints is taken, once.
func (a *Archive) resumeOpenFiles(names []string) {
	a.firstPosition = a.state.Last.Position + 1
	unlisted := a.firstPosition
	if a.state.Running && a.state.OpenFiles == nil {
		unlisted = 0
	}
	listed := map[uint64]uint64{}
	for least, numbers := range a.state.OpenFiles {
		for _, number := range numbers {
			listed[number] = least
		}
	}
	for _, l := range a.leftovers(names) {
		least, isListed := listed[l.number]
		if !isListed {
			least = unlisted
		}
		if a.cfg.Collector && l.isChained && len(a.openFiles) < maxOpenFiles {
			a.openFiles[l.number] = least
		}
	}
}

// resumeSealing makes the journal's last file pending, if a crash has cut its sealing short.
// stated is the end of the chain in the state file, which is written last.
func (a *Archive) resumeSealing(names []string, stated chainEnd) error {
	last := a.state.Last
	if !a.state.LastIsOurs {
		return nil
	}
	var f *File
	for _, l := range a.leftovers(names) {
		// The number in the name of a collector's open file is not its position.
		if f != nil || !l.isChained || !a.cfg.Collector && l.number != last.Position {
			continue
		}
		var err error
		if f, err = a.findFinished(l.parts); err != nil {
			return err
		} else if f != nil {
			f.original = l
		}
	}
	isCutShort := stated.Last.Position+1 == last.Position
	if f == nil && !isCutShort {
		return nil
	}
	var finalPaths []string
	for _, e := range a.sealedFiles(names) {
		if e.position == last.Position {
			finalPaths = append(finalPaths, a.path(e.name))
		}
	}
	published, err := a.findFinished(finalPaths)
	if published == nil {
		a.pending = f
	} else if isCutShort {
		published.finished.Part = ""
		a.pending = published
	}
	return err
}

// findFinished returns the chain's last file, ready to be sealed, if one of paths has its
// digest. Otherwise it returns nil. Only a disk fault is an error.
func (a *Archive) findFinished(paths []string) (*File, error) {
	for _, path := range paths {
		finished := &filewriter.Finished{Disk: a.disk, Part: path}
		digest := sha256.New()
		err := osfile.With(a.disk, path, func(f osfile.File) (err error) {
			finished.Size, err = io.Copy(digest, f)
			return err
		})
		digest.Sum(finished.Digest[:0])
		r := filereader.Reader{OptionsOnly: true, WholeOnly: true}
		if err == nil && hex.EncodeToString(finished.Digest[:]) == a.state.Last.SHA256 {
			err = r.ReadFile(a.disk, path)
		}
		if osfile.IsFault(err) {
			return nil, fmt.Errorf("read %s: %w", path, err)
		}
		if r.Head == nil || r.Tail == nil {
			continue
		}
		if place := cmp.Or(r.Head.Chain, r.Tail.Chain); place != nil {
			finished.Path = a.path(filepath.Base(place.Name))
			f := &File{Head: *r.Head, isChained: true, finished: finished, records: r.Tail.Records}
			f.stateBefore = a.state // if it is taken away now, its position stays empty
			return f, nil
		}
	}
	return nil, nil
}

// maxCatchUp is how many of the latest files a start asks missing tokens for.
const maxCatchUp = 1000

// requestMissingTokens queues the latest files that the probe's key has signed and that
// earlier runs got no token for. names is the sorted listing of the directory.
func (a *Archive) requestMissingTokens(names []string) {
	id := a.cfg.Signer()
	if a.cfg.Stamper == nil || id == nil {
		return
	}
	files := a.sealedFiles(names)
	for _, e := range files[max(0, len(files)-maxCatchUp):] {
		if _, hasToken := slices.BinarySearch(names, e.name+filereader.TokenSuffix); hasToken {
			continue
		}
		// The digest comes from the signature, so that a file that was altered since gets no token.
		if signature, err := filereader.ReadSignature(a.disk, a.path(e.name)); err == nil {
			if digest := signature.DigestSignedBy(id.Chain[0]); digest != nil {
				a.cfg.Stamper.Add(a.path(e.name), digest)
			}
		}
	}
}

// resumeShipping tells the shipper which sealed files there are among the sorted names: a
// collector's unsigned files by their times, and then the chain in its order.
func (a *Archive) resumeShipping(names []string) {
	if a.cfg.Shipper == nil {
		return
	}
	sealed := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		prefix, _ := manifest.ParseName(name)
		isPending := a.pending != nil && a.pending.finished.Path == a.path(name)
		return !a.isOwnPrefix(prefix) || prefix == openPrefix || isPending
	})
	slices.SortStableFunc(sealed, func(x, y string) int {
		_, startX, _ := strings.Cut(x, "-")
		_, startY, _ := strings.Cut(y, "-")
		return cmp.Or(cmp.Compare(a.positionIn(x), a.positionIn(y)), cmp.Compare(startX, startY))
	})
	a.cfg.Shipper.Resume(a.cfg.Dir, sealed)
}
