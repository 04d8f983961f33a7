package main

import (
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/query/selector"
)

// maxFilesInFilter is the most words in a row, at either end of a filter, that may happen to name files too. The bound
// keeps a long command line from being parsed once for each of its words.
const maxFilesInFilter = 8

// splitArguments separates a command's arguments into paths and the words of a filter. The first minPaths arguments
// are taken for paths unless they are no files and begin like a filter. The filter usually comes last, but paths may
// follow it. A malformed filter is still returned as words, so that the error is about the filter.
func splitArguments(args []string, minPaths int) (paths []string, words string) {
	args = slices.Clone(args)
	isMissing := make([]bool, len(args))
	for i, arg := range args {
		if isMissing[i] = arg != "-" && !osfile.Exists(arg); isMissing[i] {
			args[i] = quoteList(arg)
		}
	}
	startsFilter := func(i int) bool {
		return startsLikeFilter(strings.Join(args[i:min(i+2, len(args))], " "), isMissing[i])
	}
	// Look first for trailing words that are a filter, because that may begin with a word that also names a
	// directory, such as src.
	for start := minPaths; start < len(args); start++ {
		if !slices.Contains(isMissing[start:min(start+maxFilesInFilter, len(args))], true) || !startsFilter(start) {
			continue
		}
		if isWellFormed(args[start:]) {
			return args[:start], strings.Join(args[start:], " ")
		} else if isMissing[start] {
			break
		}
	}
	// Otherwise the filter starts at the first argument that is no file and either begins like a filter or starts a
	// run of plain words that reaches the filter or the end.
	start, end := len(args), len(args)
	for i, arg := range slices.Backward(args) {
		first, _, _ := strings.Cut(arg, " ")
		isWord := i >= minPaths && start == i+1 && !strings.ContainsAny(first, "./")
		if isMissing[i] && (isWord || startsFilter(i)) {
			start = i
		}
	}
	// Existing files at the end are paths, unless the filter is well-formed with them.
	for end > start+1 && !isMissing[end-1] {
		if slices.Contains(isMissing[max(start, end-maxFilesInFilter):end], true) && isWellFormed(args[start:end]) {
			break
		}
		end--
	}
	return slices.Concat(args[:start], args[end:]), strings.Join(args[start:end], " ")
}

// quoteList puts back the quotes that the shell has taken from an argument such as @"my list.txt".
func quoteList(arg string) string {
	path, isList := strings.CutPrefix(arg, "@")
	if isList && strings.ContainsAny(path, " \t,()!&|<>=") && osfile.Exists(path) {
		return "@" + strconv.Quote(path)
	}
	return arg
}

// startsLikeFilter reports whether text starts with a word of the filter language, or with a field and a comparison.
// Only the files can tell whether they define an element, so anyField lets any word pass for a field.
func startsLikeFilter(text string, anyField bool) bool {
	if filter.StartsWithOwnWord(text) {
		return true
	}
	name := filter.LeadingField(text)
	if name == "" || anyField {
		return name != ""
	}
	f, _ := new(selector.Vocabulary).Find(name) // an error means that there is no such field
	return f != nil
}

func isWellFormed(words []string) bool { return filter.IsWellFormed(strings.Join(words, " ")) }

// needPaths is cobra's argument check for the commands that read files.
func needPaths(_ *cobra.Command, paths []string) error {
	if len(paths) == 0 {
		return usageError("give at least one file or directory")
	}
	return nil
}

// joinZone rewrites "--tz ZONE" as "--tz=ZONE". The flag's value is optional, so pflag would otherwise take the zone
// for a path. A word that looks like a misspelled zone is joined too, so that the error is about the zone.
func joinZone(args []string) []string {
	at := slices.Index(args, "--tz") + 1
	if at == 0 || at == len(args) {
		return args
	}
	next := args[at]
	_, err := units.ParseZone(next)
	isCapitalized := next >= "A" && next < "["
	looksLikeZone := !strings.Contains(next, ".") && (isCapitalized || strings.Count(next, "/") == 1)
	// Among only three arguments (the command, --tz and one more), the last must be the path.
	isMisspelled := len(args) > 3 && !osfile.Exists(next) && looksLikeZone
	if err != nil && !isMisspelled {
		return args
	}
	return slices.Concat(args[:at-1], []string{"--tz=" + next}, args[at+1:])
}
