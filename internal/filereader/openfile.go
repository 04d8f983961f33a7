package filereader

// This file knows a directory's open file again under the names that it gets later.

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
)

const (
	// unplacedPrefix starts the name of a collector's signed file until it has its place in the chain.
	unplacedPrefix = "open"
	// maxNameShift is how far the time in a sealed file's name is looked for beyond that of its open file. A collector
	// adds a second for each name that is taken.
	maxNameShift = 10 * time.Second
)

// openPrefixes are those of the open files of meters and collectors.
var openPrefixes = []string{manifest.ChainPrefix, unplacedPrefix, "udp", "tcp", "sctp", "tls", "dtls"}

// nameParts is what the name of a sealed or open file of a directory says. It is zero for any other name.
type nameParts struct {
	prefix string
	start  time.Time
	number uint64
}

func partsOf(path string) nameParts {
	name := filepath.Base(path)
	if final, isOpen := osfile.FinalName(name); isOpen {
		name = final
	}
	prefix, number := manifest.ParseName(name)
	return nameParts{prefix, manifest.StartOf(name), number}
}

// IsOpenName reports whether a path is named like the open file of a meter or a collector.
func IsOpenName(path string) bool {
	_, isPart := osfile.FinalName(path)
	return isPart && slices.Contains(openPrefixes, partsOf(path).prefix)
}

// mayBecome reports whether the open file with these parts may get the later name, by a seal or a recovery.
func (n nameParts) mayBecome(later nameParts) bool {
	shift := later.start.Sub(n.start)
	getsPlace := n.prefix == unplacedPrefix && (later.prefix == "tls" || later.prefix == "dtls")
	return shift >= 0 && shift <= maxNameShift && (getsPlace || n.prefix == later.prefix && n.number == later.number)
}

// OpenFile is a descriptor of a file that a meter or a collector writes, or has left unfinished. It stays readable
// whatever happens to the file's name. The caller closes it.
type OpenFile struct {
	osfile.File
	Path string // that it was opened under
	Size int64  // when it was opened
	// IsBlank says that the file had no whole message yet.
	IsBlank bool
	// IsForeign says that the file starts without a head, as the temporary output of a conversion does.
	IsForeign bool

	name   nameParts
	origin string // see originOf
}

// OpenUnfinished opens the regular file at path, for which IsOpenName holds. An error does not name the path.
func OpenUnfinished(path string) (*OpenFile, error) {
	file, err := osfile.System{}.Open(path, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err != nil {
		_ = file.Close() // nothing was written
		return nil, osfile.Cause(err)
	}
	f := &OpenFile{File: file, Path: path, Size: info.Size(), name: partsOf(path)}
	var hasMessage, isDamaged bool
	r := Reader{OnDamage: func(*Damage) { isDamaged = true }}
	r.OnMessage = func([]byte) {
		hasMessage = true
		r.Stop(io.EOF)
	}
	if r.Read(f.Content()) != nil { // whoever reads the file reports that
		isDamaged = true
	}
	f.IsBlank = !hasMessage && !isDamaged
	f.IsForeign = hasMessage && !isDamaged && r.Head == nil
	f.origin = originOf(r.Head)
	return f, nil
}

// Content returns the bytes that the file had when it was opened. They end with ErrUnfinished.
func (f *OpenFile) Content() io.Reader { return Unfinished(io.NewSectionReader(f, 0, f.Size)) }

// CountFlows returns the number of flow records in Content.
func (f *OpenFile) CountFlows() (flows int) {
	r := Reader{OnRecord: func(record *ipfix.Record) {
		if !record.Template.IsOptions() {
			flows++
		}
	}}
	_ = r.Read(f.Content()) // whoever reads the file reports any error
	return flows
}

// originOf returns the parts of a head that tell its file from others of the same second, and that a recovery keeps.
func originOf(head *manifest.Head) string {
	switch {
	case head == nil:
		return ""
	case head.Session != nil:
		return fmt.Sprint(head.Session.Transport, head.Session.Exporter, head.Session.Collector, head.Origin)
	}
	return fmt.Sprint(head.Chain)
}

// IsAt reports whether path leads to this very file.
func (f *OpenFile) IsAt(path string) bool {
	own, ownErr := f.Stat()
	other, otherErr := os.Stat(path)
	return ownErr == nil && otherErr == nil && os.SameFile(own, other)
}

// IsCopyOf reports whether two open files hold the same records, as far as both go. A recovery makes such a copy.
func (f *OpenFile) IsCopyOf(other *OpenFile) bool {
	return f.name == other.name && filepath.Dir(f.Path) == filepath.Dir(other.Path) &&
		(f.origin == other.origin || f.origin == "" || other.origin == "")
}

// IsSealedAs reports whether the sealed file at path is this file, or the copy that a recovery has made of it.
func (f *OpenFile) IsSealedAs(path string) bool {
	name := partsOf(path)
	if !f.name.mayBecome(name) || filepath.Dir(path) != filepath.Dir(f.Path) {
		return false
	}
	if f.IsAt(path) {
		return true
	}
	head, _ := ReadHead(osfile.System{}, path) // a file that cannot be read stands in for no other
	isSameOrigin := originOf(head) == f.origin || f.name == name && f.origin == ""
	return head != nil && name.start.Equal(f.name.start) && isSameOrigin
}

// sealedFiles finds the sealed form of open files among many paths.
type sealedFiles map[int64][]string // by the time in the name

// indexSealed returns the sealedFiles of those paths that are recent enough to have come from one of the open files.
func indexSealed(paths []string, open []*OpenFile) sealedFiles {
	index := sealedFiles{}
	if len(open) == 0 {
		return index
	}
	oldest := slices.MinFunc(open, func(a, b *OpenFile) int { return a.name.start.Compare(b.name.start) }).name.start
	for _, path := range paths {
		if start := manifest.StartOf(filepath.Base(path)); !start.Before(oldest) {
			index[start.Unix()] = append(index[start.Unix()], path)
		}
	}
	return index
}

// has reports whether f is sealed as one of the files.
func (s sealedFiles) has(f *OpenFile) bool {
	for shift := range int64(maxNameShift/time.Second) + 1 {
		if slices.ContainsFunc(s[f.name.start.Unix()+shift], f.IsSealedAs) {
			return true
		}
	}
	return false
}

// Distinct returns the open files that hold records of their own, and closes the others. It drops those that are
// among the sealed paths by now. Of a file and the copies that a recovery has begun, it keeps that with the most flows.
func Distinct(open []*OpenFile, sealed []string) (kept []*OpenFile) {
	index := indexSealed(sealed, open)
	for _, f := range open {
		switch twin := slices.IndexFunc(kept, f.IsCopyOf); {
		case index.has(f):
		case twin < 0:
			kept = append(kept, f)
			continue
		case f.CountFlows() > kept[twin].CountFlows():
			f, kept[twin] = kept[twin], f
		}
		_ = f.Close() // nothing was written
	}
	return kept
}

// MayHavePosition reports whether the file, once it is sealed, may have a position in its chain from first to last.
func (f *OpenFile) MayHavePosition(first, last uint64) bool {
	isInRange := f.name.number >= first && f.name.number <= last
	return f.name.prefix == unplacedPrefix || f.name.prefix == manifest.ChainPrefix && isInRange
}
