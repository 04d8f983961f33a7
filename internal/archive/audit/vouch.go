package audit

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
)

// namesOnlyQuarantined reports whether the user asks to vouch: every path is a quarantined file. Beside any other
// path, such a name may have come from a wildcard.
func namesOnlyQuarantined(paths []string) bool {
	return !slices.ContainsFunc(paths, func(path string) bool {
		info, err := osfile.System{}.Stat(path)
		return !isQuarantined(path) || err == nil && info.IsDir()
	})
}

// vouch signs each of the quarantined files at paths, as Sign describes.
func (c *Checker) vouch(paths []string, id *cms.Identity, signed func(f *File, signers int)) (failures error) {
	for i, path := range paths {
		if slices.Contains(paths[:i], path) {
			continue
		}
		var signers int
		f, err := c.checkForVouching(path, paths)
		if err == nil {
			signers, err = addSigner(f, id)
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("sign %s: %w", path, err))
		} else {
			signed(f, signers)
		}
	}
	return failures
}

// checkForVouching returns the file at path with Vouched set, or why nobody should vouch for it. named are all paths
// that the user gave. A file that has been vouched for keeps its statement.
func (c *Checker) checkForVouching(path string, named []string) (*File, error) {
	f := &File{Path: path, Status: OK, isCandidate: true}
	if err := osfile.With(c.Disk, path, func(in osfile.File) error { return c.check(f, in) }); err != nil {
		return nil, err
	}
	if f.Status == Damaged {
		slog.Warn("the file is damaged before its end, and will not verify", "file", path, "cause", f.Cause)
	} else if f.Status != OK {
		return nil, fmt.Errorf("refused as %s: %s", f.Status, f.Cause)
	}
	dir := filepath.Dir(path)
	names, err := c.Disk.List(dir)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", dir, err)
	}
	if couldBeWildcard(dir, names, named) {
		return nil, errors.New("its directory has only the files that were given, so a wildcard may have " +
			"chosen it (to vouch for it, name it twice)")
	}
	if namesake := sealedNamesake(c.Disk, path, names); namesake != "" {
		return nil, fmt.Errorf("some or all of its records are in %s, and would count twice "+
			"(`probe convert` can extract the others)", namesake)
	}
	if f.Signers == nil {
		f.Vouched.ChainID, err = chainIDOf(c.Disk, dir)
	} else if c.Anyone {
		err = checkSameSigners([]*File{f}, cms.KeyOf(c.Own)) // for its warning of an unknown signer
	}
	return f, err
}

// couldBeWildcard reports whether the named paths are what DIR/* gives: each visible one of the directory's names,
// once. A writer can bring that about by moving the other files away. The only file of a directory that has no chain
// does not count, since that is how an operator would keep a file to look into it.
func couldBeWildcard(dir string, names, named []string) bool {
	times := map[string]int{}
	for _, path := range named {
		times[filepath.Clean(path)]++
	}
	visible := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return strings.HasPrefix(name, ".") })
	isNotNamedOnce := func(name string) bool { return times[filepath.Join(dir, name)] != 1 }
	return len(names) > 1 && !slices.ContainsFunc(visible, isNotNamedOnce)
}

// quarantinedName matches the name of a quarantined file, and has the name for which it was created as its group.
var quarantinedName = regexp.MustCompile(`^(.+?)(?:\.\d+\.part)?(?:\.\d+)?\.(?:rest|unsigned)$`)

// sealedNamesake returns the sealed file that was recovered from the quarantined file at path, or of which that is a
// copy, or "". names are those in its directory. A file of a collector's chain changes its name when it is sealed, but
// keeps its session, and the time in its name unless that has to move on a little.
func sealedNamesake(disk osfile.Disk, path string, names []string) string {
	match := quarantinedName.FindStringSubmatch(filepath.Base(path))
	if match == nil {
		return ""
	}
	created, start := match[1], manifest.StartOf(match[1])
	head, _, first := skim(disk, path) // without a head, only the name can match
	mayBeRenamed := head != nil && head.ChainInTail && head.Session != nil && !start.IsZero()
	for _, name := range names {
		delay := manifest.StartOf(name).Sub(start)
		if name != created && (!mayBeRenamed || delay < 0 || delay > time.Minute) {
			continue
		}
		sealedHead, tail, sealedFirst := skim(disk, filepath.Join(filepath.Dir(path), name))
		sharesRecords := tail != nil && (tail.Recovered || first != nil && bytes.Equal(first, sealedFirst))
		if sharesRecords && filereader.IsFlowFile(name) && (name == created || isOfSession(sealedHead, head.Session)) {
			return name
		}
	}
	return ""
}

// skim returns a file's head, its tail and the bytes of its first flow record. What cannot be read is nil.
func skim(disk osfile.Disk, path string) (_ *manifest.Head, _ *manifest.Tail, first []byte) {
	r := filereader.Reader{WholeOnly: true}
	r.OnRecord = func(record *ipfix.Record) {
		if first == nil && !record.Template.IsOptions() {
			first = bytes.Clone(record.Data)
		}
	}
	_ = r.ReadFile(disk, path)
	return r.Head, r.Tail, first
}

func isOfSession(head *manifest.Head, session *manifest.Session) bool {
	return head != nil && head.Session != nil &&
		head.Session.Exporter == session.Exporter && head.Session.Collector == session.Collector
}

var chainIDPattern = regexp.MustCompile(`^[0-9a-f]{32}$`)

// chainIDOf returns the id in the state file of dir, or "" if there is no such file.
func chainIDOf(disk osfile.Disk, dir string) (string, error) {
	path := filepath.Join(dir, manifest.StateName)
	text, err := osfile.Read(disk, path, 4<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", fmt.Errorf("read %s: %w", path, err)
	}
	var state struct{ Chain string }
	if json.Unmarshal(text, &state) != nil || !chainIDPattern.MatchString(state.Chain) {
		return "", fmt.Errorf("read %s: it has no valid chain id (the probe writes it anew with its next file)", path)
	}
	return state.Chain, nil
}
