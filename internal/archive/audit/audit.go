package audit

import (
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// Options say what is trusted and expected.
type Options struct {
	Anchors []*x509.Certificate
	// First and Last are links that must be among the files, if they are set.
	First, Last manifest.Link
	Now         time.Time
	// BytesRead tells any goroutine how far the audit is.
	BytesRead atomic.Int64
}

// Report is the result of an audit.
type Report struct {
	OK     bool    `json:"ok"`
	Files  []*File `json:"files"`
	Chains []*Span `json:"chains"`

	explained map[string][]uint64 // by chain: positions of files that failed
}

// Run audits files and folders.
func Run(paths []string, o *Options) (*Report, error) {
	files, err := filereader.Expand(paths)
	if err != nil {
		return nil, err
	}
	r := &Report{Chains: []*Span{}, explained: map[string][]uint64{}}
	for _, path := range files {
		r.Files = append(r.Files, o.check(path))
	}
	listed := map[string]bool{} // folders that are seen whole
	for _, path := range files {
		if dir := filepath.Dir(path); !listed[dir] && !slices.Contains(paths, path) {
			listed[dir] = true
			r.findOrphans(dir)
		}
	}
	r.followChains()
	if expects := o.First != (manifest.Link{}) || o.Last != (manifest.Link{}); expects && len(r.Chains) > 1 {
		return nil, errors.New("--first and --last are about one chain, and these files have several")
	} else if expects && len(r.Chains) == 0 {
		r.Files = append(r.Files, &File{Path: paths[0], Status: Missing, Cause: "no good file there is part of a chain"})
	}
	for _, s := range r.Chains {
		r.checkEnds(s, o, listed[filepath.Dir(s.files[0].Path)])
	}
	r.OK = !slices.ContainsFunc(r.Files, func(f *File) bool { return f.Status != OK })
	return r, nil
}

// findOrphans reports signatures whose files are gone, and not just being sealed.
func (r *Report) findOrphans(dir string) {
	entries, _ := os.ReadDir(dir) // it has just been read
	for i, e := range entries {
		name, isSignature := strings.CutSuffix(e.Name(), filereader.SignatureSuffix)
		if !isSignature || !filereader.IsFlowFile(name) || osfile.Exists(filepath.Join(dir, name)) {
			continue
		}
		if i == 0 || !strings.HasPrefix(entries[i-1].Name(), name) || !strings.HasSuffix(entries[i-1].Name(), osfile.PartSuffix) {
			r.Files = append(r.Files, &File{Path: filepath.Join(dir, name), Status: Missing, Cause: "only its signature is there"})
		}
	}
}
