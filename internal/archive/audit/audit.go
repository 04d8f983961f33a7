// Package audit verifies flow files: each against its signature, its checksums
// and its time-stamp token, and together as a chain.
//
// A Checker verifies one file. Run checks many, follows their chains, and returns a
// Report. Sign adds a signer to the files that pass.
package audit

import (
	"errors"
	"io/fs"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix/manifest"
)

const (
	// maxRounds is how often Run lists directories that keep changing.
	maxRounds = 6
	// maxWorkers is the most files that are checked at once.
	maxWorkers = 8
)

// Options say what an audit trusts and what it expects.
type Options struct {
	Checker
	// First and Last are chain links that must be among the files, with all files between them.
	First, Last manifest.ChainLinks
	// Logged are the links of the probe's log, as ReadLog returns them.
	Logged []LoggedLink
	// Excerpt says that the files may be any part of their directories' chains, so the
	// ends of the chains are not checked.
	Excerpt bool
	// Listing, if it is set, is a listing of the paths that the caller has made already.
	// Run uses it for the first round.
	Listing *filereader.Listing
	// Choose, if it is set, returns those of the listed files that are to be checked. It is for an excerpt.
	Choose func(files []string) []string
	// HoldsRecords reports whether a reading command would take records from the regular file at path. It decides
	// whether a file of another name than a flow file's is a problem among a chain. If it is nil, none is examined.
	HoldsRecords func(path string) bool
}

// Report is the result of an audit. Its JSON is the output of `probe verify --format json`.
type Report struct {
	OK bool `json:"ok"`
	// Files has the checked files in the order of the listing. After them come the
	// problems that belong to no checked file, such as missing positions.
	Files  []*File `json:"files"`
	Chains []*Span `json:"chains"`
	// Notes tell of what is no fault, but is not verified either.
	Notes []Note `json:"notes,omitempty"`
	// Warnings tell of files that verify, and yet prove less than the others. They show even with --quiet.
	Warnings []Note `json:"warnings,omitempty"`

	listing  *filereader.Listing
	isChoice bool // Options.Choose has left out some of the listed files
	// explained has, by chain id, the sorted positions that are not to be reported as
	// missing, because a file with that position in its name has been reported as failing.
	explained   map[string][]uint64
	leftOut     map[string]*leftOutFiles // by chain id
	stores      map[string]store         // by directory
	trustedKeys map[string]bool          // the keys of all good signers, as cms.KeyOf names them
}

// Note is a remark on a file or directory.
type Note struct {
	Path string `json:"path"`
	Text string `json:"text"`
}

// Run audits the files and directories at paths. Files that fail are in the report; an
// error means that the paths cannot be listed, or that the options do not fit the files.
//
// A probe may seal and delete files meanwhile. So after a failure Run lists the paths
// again, and the failure stands only if the names are the same, or after maxRounds.
func Run(paths []string, o *Options) (*Report, error) {
	var report *Report
	checked := map[string]*File{}
	for round := range maxRounds {
		var err error
		listing := o.Listing
		if round > 0 || listing == nil {
			listing, err = filereader.List(paths)
		}
		if err != nil {
			return nil, err
		}
		if report != nil && listing.Equal(report.listing) {
			break
		}
		chosen := listing.Files
		if o.Choose != nil {
			chosen = o.Choose(chosen)
		}
		report, err = o.checkTogether(paths, listing, o.checkEach(chosen, checked))
		if err != nil || report.OK {
			return report, err
		}
	}
	return report, nil
}

// checkEach checks each file by itself, several at a time. checked caches the results
// by path from round to round: a file is read again only if something of it was absent.
// The returned Files are copies, since checking the chain changes their status.
func (o *Options) checkEach(paths []string, checked map[string]*File) []*File {
	files := make([]*File, len(paths))
	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), maxWorkers) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(paths)); i = next.Add(1) - 1 {
				files[i] = checked[paths[i]]
				if f := files[i]; f == nil || errors.Is(f.Err, fs.ErrNotExist) {
					files[i] = o.Check(paths[i], paths[i])
				}
			}
		})
	}
	workers.Wait()
	for i, f := range files {
		checked[f.Path] = f
		files[i] = new(*f)
	}
	return files
}

// checkTogether makes the report on files that checkEach has checked: it adds what shows
// only in their chains, their directories, the expected links and the tokens.
func (o *Options) checkTogether(paths []string, listing *filereader.Listing, files []*File) (*Report, error) {
	r := &Report{
		Files:       files,
		Chains:      []*Span{}, // an empty array in JSON, not null
		listing:     listing,
		isChoice:    len(files) < len(listing.Files),
		explained:   map[string][]uint64{},
		trustedKeys: map[string]bool{},
	}
	r.followChains(o)
	r.checkStrays(o)
	r.checkSideFiles(o)
	expectsEnds := len(o.First)+len(o.Last) > 0
	if expectsEnds && len(r.Chains) > 1 {
		return nil, errors.New("--first and --last are about one chain, and these files have several")
	}
	if (expectsEnds || o.Logged != nil) && len(r.Chains) == 0 {
		r.addProblem(paths[0], Missing, "no good file there is part of a chain")
	}
	logged := r.groupLogged(o.Logged)
	if !o.Excerpt {
		for _, s := range r.Chains {
			r.checkEnds(s, o, logged[s.ID])
		}
	}
	if o.Authorities != nil {
		r.checkProofs(&o.Checker)
	}
	r.warnOfRecoveries()
	r.OK = len(r.Problems()) == 0
	return r, nil
}

// Problems returns, in a new slice, the entries of r.Files whose status is not OK.
func (r *Report) Problems() []*File {
	return slices.DeleteFunc(slices.Clone(r.Files), func(f *File) bool { return f.Status == OK })
}

// addProblem reports a problem that belongs to none of the checked files.
func (r *Report) addProblem(path string, status Status, cause string) {
	r.Files = append(r.Files, &File{Path: path, Status: status, Cause: cause})
}

func (r *Report) addWarning(path, text string) { r.Warnings = append(r.Warnings, Note{path, text}) }

func (r *Report) addNote(path, text string) { r.Notes = append(r.Notes, Note{path, text}) }
