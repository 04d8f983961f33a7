package main

import (
	"fmt"
	"slices"
	"strings"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filter"
	"flowprobe/internal/host/osfile"
)

// splitArguments tells the paths, of which so many are needed, from the words of a filter.
func splitArguments(args []string, needed int) (paths []string, words string) {
	isMissing := func(arg string) bool { return arg != "-" && !osfile.Exists(arg) }
	// A filter that is whole may well start with the name of a folder, such as src.
	for start := needed; start < len(args); start++ {
		if filter.Begins(args[start]) && slices.ContainsFunc(args[start:], isMissing) && compiles(args[start:]) {
			return args[:start], strings.Join(args[start:], " ")
		}
	}
	start, end := len(args), len(args)
	for i, arg := range slices.Backward(args) {
		first, _, _ := strings.Cut(arg, " ")
		isWord := i >= needed && start == i+1 && !strings.ContainsAny(first, "./")
		if isMissing(arg) && (filter.Begins(arg) || isWord) {
			start = i
		}
	}
	for end > start+1 && !isMissing(args[end-1]) && !compiles(args[start:end]) { // the paths come last
		end--
	}
	return slices.Concat(args[:start], args[end:]), strings.Join(args[start:end], " ")
}

// compileArguments compiles --filter together with the trailing words.
func compileArguments(flag, words string, compile compiler) (*filter.Filter, error) {
	if _, err := compileFilter(words, compile); err != nil && !filter.Begins(words) {
		return nil, usageError(fmt.Sprintf("%q is neither a file nor the start of a filter\n%v", strings.Fields(words)[0], err))
	}
	return compileFilter(bothFilters(flag, words), compile)
}

func compiles(words []string) bool {
	_, err := filter.CompileForRecords(strings.Join(words, " "))
	return err == nil
}

// bothFilters joins --filter and trailing words, of which either may be empty.
func bothFilters(flag, words string) string {
	if strings.TrimSpace(flag) == "" || words == "" {
		return flag + words
	}
	return "(" + flag + ") and (" + words + ")"
}

// joinZone lets --tz stand alone, and also before the name of a zone.
func joinZone(args []string) []string {
	at := slices.Index(args, "--tz") + 1
	if at == 0 || at == len(args) {
		return args
	}
	next := args[at]
	_, err := units.ParseZone(next)
	isMisspelt := len(args) > 3 && !osfile.Exists(next) && !strings.Contains(next, ".") && (next >= "A" && next < "[" || strings.Count(next, "/") == 1)
	if err != nil && !isMisspelt {
		return args
	}
	return slices.Concat(args[:at-1], []string{"--tz=" + next}, args[at+1:])
}
