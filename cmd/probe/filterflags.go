package main

// This file compiles the filters of all commands.

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/filter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/query/selector"
)

// compileFilter compiles expressions that must all match, and turns any error into a usage error.
func compileFilter(c filter.Compiler, texts ...string) (*filter.Filter, error) {
	f, err := c.Compile(texts...)
	if err != nil {
		return nil, exitError{exitUsage, err}
	}
	if f != nil {
		for _, list := range f.Lists {
			if list.Values == 0 {
				slog.Warn("a list in the filter has no values, so nothing is in it", "file", list.Path)
			}
		}
	}
	return f, nil
}

// checkFilterStart fails if the filter words among the arguments don't even begin like a filter, and says that they
// may be a mistyped path.
func checkFilterStart(words string) error {
	if startsLikeFilter(words, true) {
		return nil
	}
	if _, err := (filter.Compiler{Fields: &selector.Vocabulary{}}).Compile(words); err != nil {
		first := strings.Fields(words)[0]
		return usageError(fmt.Sprintf("%q is neither a file nor the start of a filter\n%v", first, err))
	}
	return nil
}

// compileFilters sets the filter from each --filter and from the words among the arguments. It searches the files
// under paths for any element that it does not know.
func (o *readOptions) compileFilters(words string, paths []string) (err error) {
	zone, _ := units.ParseZone(o.zoneName) // parseTimes reports any error
	fields := &selector.Vocabulary{Elements: &o.Elements, Now: time.Now().In(cmp.Or(zone, time.UTC))}
	fields.Search = func(name string, isFound func(*ipfix.Model) bool) error {
		// A misspelt name is known to be one only after the last file, which may take long.
		hint := suggest.Hint(name, fields.Names())
		defer time.AfterFunc(2*time.Second, func() {
			slog.Info(fmt.Sprintf("searching the files for an element with the name %q%s", name, hint))
		}).Stop()
		return o.files.SearchElements(paths, isFound)
	}
	o.Filter, err = compileFilter(filter.Compiler{Fields: fields}, append(slices.Clip(o.filters), words)...)
	return err
}

// listPaths returns the files that a filter has read. f may be nil.
func listPaths(f *filter.Filter) (paths []string) {
	if f != nil {
		for _, list := range f.Lists {
			paths = append(paths, list.Path)
		}
	}
	return paths
}

// describeFilter returns what the head of a file says of a filter, which may be nil. The head has to fit one message,
// so it has only the start of a very long expression, and the digest of the whole.
func describeFilter(f *filter.Filter) (text string, lists []manifest.FilterList) {
	if f == nil {
		return "", nil
	}
	const maxEncoded, kept = 16_000, 2000
	text = f.String()
	if encoded, _ := json.Marshal(text); len(encoded) > maxEncoded { // a string always has an encoding
		start := strings.ToValidUTF8(text[:kept], "")
		text = fmt.Sprintf("%s ... (%d bytes, SHA-256 %x)", start, len(text), sha256.Sum256([]byte(text)))
	}
	for _, l := range f.Lists {
		lists = append(lists, manifest.FilterList{Name: filepath.Base(l.Path), Values: l.Values, SHA256: l.SHA256})
	}
	return text, lists
}
