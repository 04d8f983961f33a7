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

// maxRounds is how often folders that keep changing are listed.
const maxRounds = 6

// Options say what is trusted and expected.
type Options struct {
	Checker
	// First and Last are links that must be among the files, with all between them.
	First, Last manifest.ChainLinks
	Logged      []Logged
	// Excerpt says that the files may be any part of their folders' chains.
	Excerpt bool
	// Listing, if it is set, spares the first look at the paths.
	Listing *filereader.Listing
	// Choose, if it is set, narrows an excerpt.
	Choose func(files []string) []string
}

// Report is the result of an audit.
type Report struct {
	OK     bool    `json:"ok"`
	Files  []*File `json:"files"`
	Chains []*Span `json:"chains"`
	// Notes tell of what is no fault, but is not verified either.
	Notes []Note `json:"notes,omitempty"`

	listing   *filereader.Listing
	explained map[string][]uint64 // by chain: positions whose absence needs no line
	trusted   map[string]bool     // keys that have signed a file
}

// Note is a remark on a file or folder.
type Note struct {
	Path string `json:"path"`
	Text string `json:"text"`
}

// Run audits files and folders. A probe may seal and delete files meanwhile, so
// a failure stands only once a second look finds the same names.
func Run(paths []string, o *Options) (*Report, error) {
	var r *Report
	checked := map[string]*File{}
	for round := range maxRounds {
		listing, err := o.Listing, error(nil)
		if round > 0 || listing == nil {
			listing, err = filereader.List(paths)
		}
		if err != nil {
			return nil, err
		}
		if r != nil && listing.Equal(r.listing) {
			break
		}
		files := listing.Files
		if o.Choose != nil {
			files = o.Choose(files)
		}
		if r, err = o.judge(paths, listing, o.checkAll(files, checked)); err != nil || r.OK {
			return r, err
		}
	}
	return r, nil
}

// checkAll returns a verdict of the caller's own on each file. It reads only
// those that are new, or lacked something.
func (o *Options) checkAll(paths []string, checked map[string]*File) []*File {
	files := make([]*File, len(paths))
	var next atomic.Int64
	var checking sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), 8) {
		checking.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(paths)); i = next.Add(1) - 1 {
				files[i] = checked[paths[i]]
				if f := files[i]; f == nil || errors.Is(f.Err, fs.ErrNotExist) {
					files[i] = o.Check(paths[i], paths[i])
				}
			}
		})
	}
	checking.Wait()
	for i, f := range files {
		checked[f.Path], files[i] = f, new(*f)
	}
	return files
}

func (o *Options) judge(paths []string, listing *filereader.Listing, files []*File) (*Report, error) {
	r := &Report{Files: files, Chains: []*Span{}, listing: listing, explained: map[string][]uint64{}, trusted: map[string]bool{}}
	r.followChains(o.Excerpt)
	r.checkOthers(o)
	if expects := len(o.First)+len(o.Last) > 0; expects && len(r.Chains) > 1 {
		return nil, errors.New("--first and --last are about one chain, and these files have several")
	} else if (expects || o.Logged != nil) && len(r.Chains) == 0 {
		r.add(paths[0], Missing, "no good file there is part of a chain")
	}
	logged := r.sortLogged(o.Logged)
	for _, s := range r.Chains {
		if !o.Excerpt {
			r.checkEnds(s, o, logged[s.ID])
		}
	}
	if o.Authorities != nil {
		r.checkProofs()
	}
	r.OK = len(r.Problems()) == 0
	return r, nil
}

// Problems returns the lines that are not ok.
func (r *Report) Problems() []*File {
	return slices.DeleteFunc(slices.Clone(r.Files), func(f *File) bool { return f.Status == OK })
}

// add reports a problem that belongs to no file that was checked.
func (r *Report) add(path string, status Status, cause string) {
	r.Files = append(r.Files, &File{Path: path, Status: status, Cause: cause})
}
