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

// unpackers are the programs that undo a compression, by the ending that it adds.
var unpackers = map[string]string{".gz": "gunzip", ".bz2": "bunzip2", ".xz": "unxz", ".zst": "unzstd"}

// checkOthers goes through what lies beside the flow files.
func (r *Report) checkOthers(o *Options) {
	present, parts := map[string]bool{}, map[string][]string{}
	for _, path := range r.listing.Files {
		present[path] = true
	}
	for _, path := range r.listing.Others {
		final, isPart := osfile.FinalName(path)
		switch {
		case isPart && !present[final] && !osfile.Exists(final+filereader.SignatureSuffix) && wasSealed(final):
			r.add(final, Missing, "the folder's state says that it was sealed, and only an unfinished file has its name")
		case isPart && filereader.IsFlowFile(final):
			parts[final] = append(parts[final], path)
			r.Notes = append(r.Notes, Note{path, "it is not sealed, and so not checked: a probe is writing it, or has left it"})
		case strings.HasSuffix(path, filereader.RestSuffix):
			r.Notes = append(r.Notes, Note{path, "it lay in the folder after a crash, and the probe could not vouch for all of it"})
		case strings.HasSuffix(path, filereader.AsideSuffix) && o.Excerpt:
			r.Notes = append(r.Notes, Note{path, "the probe set it aside, and did not sign it"})
		case strings.HasSuffix(path, filereader.AsideSuffix):
			r.add(path, Unsigned, "the probe set it aside, since no crash leaves such a file (look into it, then move it away)")
		}
	}
	slices.SortFunc(r.Notes, func(a, b Note) int { return strings.Compare(a.Path, b.Path) })
	for _, f := range r.Files {
		if f.Status == Unsigned {
			f.hintAtCompression()
		}
	}
	for _, path := range r.listing.Others {
		if owner, ok := strings.CutSuffix(path, filereader.SignatureSuffix); ok && !present[owner] && filereader.IsFlowFile(owner) {
			r.checkOrphan(o, owner, parts[owner], present)
		}
	}
}

// wasSealed asks the state beside a file. That is unsigned, so it can only raise an alarm.
func wasSealed(path string) bool {
	var state struct{ Last manifest.ChainLink }
	prefix, position := manifest.ParseName(filepath.Base(path))
	text, err := osfile.Read(osfile.System{}, filepath.Join(filepath.Dir(path), manifest.StateName), 1<<12)
	return prefix == manifest.ChainPrefix && err == nil && json.Unmarshal(text, &state) == nil && position <= state.Last.Position
}

func (f *File) hintAtCompression() {
	ending := filepath.Ext(f.Path)
	signature := strings.TrimSuffix(f.Path, ending) + filereader.SignatureSuffix
	if unpackers[ending] == "" {
		return
	}
	if osfile.Exists(signature) {
		f.Cause = "it was compressed after it was signed (" + unpackers[ending] + " it; --compress does it before)"
	} else if osfile.Exists(signature + ending) {
		f.Cause = "it and its signature were compressed after the signing (" + unpackers[ending] + " both; --compress does it before)"
	}
}

// checkOrphan reports a signature whose file is gone, unless the probe is just
// sealing or deleting that.
func (r *Report) checkOrphan(o *Options, path string, parts []string, present map[string]bool) {
	_, position := manifest.ParseName(filepath.Base(path))
	isRetired := func(s *Span) bool { return position > 0 && position < s.RetainedFrom && s.dir() == filepath.Dir(path) }
	isSigned := func(content string) bool { return o.Check(path, content).Status == OK }
	if slices.ContainsFunc(r.Chains, isRetired) || slices.ContainsFunc(append(parts, path), isSigned) {
		return
	}
	cause := "only its signature is there"
	for _, ending := range slices.Sorted(maps.Keys(unpackers)) {
		if present[path+ending] && !osfile.Exists(path+ending+filereader.SignatureSuffix) {
			return // that file has the hint
		} else if osfile.Exists(path + ending) {
			cause += ", and a compressed file of that name (" + unpackers[ending] + " it)"
		}
	}
	if parts != nil {
		cause += ", and an unfinished file that is not the signed one"
	}
	r.add(path, Missing, cause)
}
