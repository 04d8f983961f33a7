package audit

import (
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// decompressors has, by file extension, the program that undoes a compression.
var decompressors = map[string]string{
	".gz": "gunzip", ".bz2": "bunzip2", ".xz": "unxz", ".zst": "unzstd", ".lz4": "unlz4",
}

// checkSideFiles reports on what lies beside the flow files: unfinished files,
// quarantined files, and signatures without a file.
func (r *Report) checkSideFiles(o *Options) {
	present := map[string]bool{}
	for _, path := range r.listing.Files {
		present[path] = true
	}
	parts := map[string][]string{} // by final name
	for _, path := range r.listing.Others {
		final, isPart := osfile.FinalName(path)
		switch {
		case isPart && !present[final] && !osfile.Exists(final+filereader.SignatureSuffix) && wasSealed(final):
			r.addProblem(final, Missing,
				"the folder's state says that it was sealed, and only an unfinished file has its name")
		case isPart && filereader.IsFlowFile(final):
			parts[final] = append(parts[final], path)
			r.addNote(path, "it is not sealed, and so not checked: a probe is writing it, or has left it")
		case strings.HasSuffix(path, filereader.RestSuffix):
			r.addNote(path, "it lay in the folder after a crash, and the probe could not vouch for all of it")
		case strings.HasSuffix(path, filereader.QuarantineSuffix) && o.Excerpt:
			r.addNote(path, "the probe set it aside, and did not sign it")
		case strings.HasSuffix(path, filereader.QuarantineSuffix):
			r.addProblem(path, Unsigned,
				"the probe set it aside, since no crash leaves such a file (look into it, then move it away)")
		}
	}
	for _, f := range r.Files {
		if f.Status == Unsigned {
			f.hintAtCompression()
		}
	}
	for _, path := range r.listing.Others {
		owner, isSignature := strings.CutSuffix(path, filereader.SignatureSuffix)
		if isSignature && !present[owner] && (filereader.IsFlowFile(owner) || filereader.IsQuarantined(owner)) {
			r.checkOrphanSignature(o, owner, parts[owner], present)
		}
	}
	slices.SortStableFunc(r.Notes, func(a, b Note) int { return strings.Compare(a.Path, b.Path) })
}

// chainState is what an audit takes from a state file. That file is not authenticated, so it
// may clear only an alarm that its forger could also have cleared by deleting a file.
type chainState struct {
	ChainID string `json:"chain"`
	Last    manifest.ChainLink
}

// readState returns the content of the state file in dir, or zero if that is absent or malformed.
func readState(dir string) (state chainState) {
	text, err := osfile.Read(osfile.System{}, filepath.Join(dir, manifest.StateName), 1<<12)
	if err != nil || json.Unmarshal(text, &state) != nil {
		return chainState{}
	}
	return state
}

// wasSealed reports whether the state file beside path counts that meter's file as sealed.
func wasSealed(path string) bool {
	prefix, position := manifest.ParseName(filepath.Base(path))
	return prefix == manifest.ChainPrefix && position <= readState(filepath.Dir(path)).Last.Position
}

// isBeingSealed reports whether path is named for the position after the last file of its
// directory's chain, and the state file does not count that position as sealed yet.
func (r *Report) isBeingSealed(path string) bool {
	dir := filepath.Dir(path)
	prefix, position := manifest.ParseName(filepath.Base(path))
	state := readState(dir)
	i := slices.IndexFunc(r.Chains, func(s *Span) bool { return s.ID == state.ChainID })
	if i < 0 || !manifest.IsChained(prefix) || position <= state.Last.Position {
		return false
	}
	return position == r.Chains[i].Last.Position+1
}

// isBeyondChoice reports whether Options.Choose has left out a part of a meter's chain, and path is named
// for a position that does not touch the rest. Only the files that were left out could explain its absence.
func (r *Report) isBeyondChoice(path string) bool {
	prefix, position := manifest.ParseName(filepath.Base(path))
	touches := func(s *Span) bool { return position+1 >= s.First.Position && position <= s.Last.Position+1 }
	return r.isChoice && prefix == manifest.ChainPrefix && !slices.ContainsFunc(r.Chains, touches)
}

// hintAtCompression replaces the cause of an unsigned file by a remedy, if the file
// seems to have been compressed after it was signed.
func (f *File) hintAtCompression() {
	extension := filepath.Ext(f.Path)
	program := decompressors[extension]
	if program == "" {
		return
	}
	signature := strings.TrimSuffix(f.Path, extension) + filereader.SignatureSuffix
	if osfile.Exists(signature) {
		f.Cause = "it was compressed after it was signed (" + program + " it; --compress does it before)"
	} else if osfile.Exists(signature + extension) {
		f.Cause = "it and its signature were compressed after the signing (" +
			program + " both; --compress does it before)"
	}
}

// checkOrphanSignature reports the file at path as missing, since only its signature was
// listed, unless the probe is just sealing or deleting that file. parts are the file's
// temporary names, and present has all listed flow files.
func (r *Report) checkOrphanSignature(o *Options, path string, parts []string, present map[string]bool) {
	prefix, position := manifest.ParseName(filepath.Base(path))
	hasDeletedIt := func(s *Span) bool {
		return manifest.IsChained(prefix) && position < s.RetainedFrom && s.dir() == filepath.Dir(path)
	}
	matchesSignature := func(contentPath string) bool { return o.Check(path, contentPath).Status == OK }
	// A part may have got its final name since the listing, so path is tried last.
	if slices.ContainsFunc(r.Chains, hasDeletedIt) || r.isBeyondChoice(path) ||
		slices.ContainsFunc(append(parts, path), matchesSignature) {
		return
	}
	cause := "only its signature is there"
	sealing := r.isBeingSealed(path)
	for _, extension := range slices.Sorted(maps.Keys(decompressors)) {
		compressed := path + extension
		if present[compressed] && !osfile.Exists(compressed+filereader.SignatureSuffix) {
			return // hintAtCompression has explained it, on the compressed file's line
		}
		if osfile.Exists(compressed) {
			sealing = false
			cause += ", and a compressed file of that name (" + decompressors[extension] + " it)"
		}
	}
	if sealing {
		r.addNote(path, cause+", and the probe had not finished sealing it, as in a copy of a running probe's files")
		return
	}
	if parts != nil {
		cause += ", and an unfinished file that is not the signed one"
	}
	r.addProblem(path, Missing, cause)
}
