package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filter"
	"flowprobe/internal/host/osfile"
)

// splitArguments separates a command's arguments into paths and the words of a filter. The first minPaths arguments
// are taken for paths unless they are no files and begin like a filter. The filter usually comes last, but paths may
// follow it. A malformed filter is still returned as words, so that the error is about the filter.
func splitArguments(args []string, minPaths int) (paths []string, words string) {
	isMissing := func(arg string) bool { return arg != "-" && !osfile.Exists(arg) }
	// Look first for trailing words that compile, because a filter may begin with a word that also names a
	// directory, such as src.
	for start := minPaths; start < len(args); start++ {
		words := args[start:]
		if filter.StartsLikeExpression(words[0]) && slices.ContainsFunc(words, isMissing) && compiles(words) {
			return args[:start], strings.Join(words, " ")
		}
	}
	// Otherwise the filter starts at the first argument that is no file and either begins like a filter or starts a
	// run of plain words that reaches the filter or the end.
	start, end := len(args), len(args)
	for i, arg := range slices.Backward(args) {
		first, _, _ := strings.Cut(arg, " ")
		isWord := i >= minPaths && start == i+1 && !strings.ContainsAny(first, "./")
		if isMissing(arg) && (filter.StartsLikeExpression(arg) || isWord) {
			start = i
		}
	}
	// Existing files at the end are paths, unless the filter compiles with them.
	for end > start+1 && !isMissing(args[end-1]) && !compiles(args[start:end]) {
		end--
	}
	return slices.Concat(args[:start], args[end:]), strings.Join(args[start:end], " ")
}

// needPaths is cobra's argument check for the commands that read files.
func needPaths(_ *cobra.Command, paths []string) error {
	if len(paths) == 0 {
		return usageError("give at least one file or directory")
	}
	return nil
}

// filterCompiler is filter.Compile, for packets, or filter.CompileForRecords.
type filterCompiler func(string) (*filter.Filter, error)

// compileFilter compiles an expression, and turns any error into a usage error.
func compileFilter(text string, compile filterCompiler) (*filter.Filter, error) {
	f, err := compile(text)
	if err != nil {
		return nil, exitError{exitUsage, err}
	}
	return f, nil
}

// compileArguments compiles the value of --filter together with the filter words among the arguments. If the words
// don't even begin like a filter, the error says that they may be a mistyped path.
func compileArguments(flag, words string, compile filterCompiler) (*filter.Filter, error) {
	if _, err := compileFilter(words, compile); err != nil && !filter.StartsLikeExpression(words) {
		first := strings.Fields(words)[0]
		return nil, usageError(fmt.Sprintf("%q is neither a file nor the start of a filter\n%v", first, err))
	}
	return compileFilter(joinFilters(flag, words), compile)
}

func compiles(words []string) bool {
	_, err := filter.CompileForRecords(strings.Join(words, " "))
	return err == nil
}

// joinFilters returns an expression that demands both --filter and the filter words. Either may be empty.
func joinFilters(flag, words string) string {
	if strings.TrimSpace(flag) == "" || words == "" {
		return flag + words
	}
	return "(" + flag + ") and (" + words + ")"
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
