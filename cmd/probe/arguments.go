package main

import (
	"slices"
	"strconv"
	"strings"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filter"
	"flowprobe/internal/host/osfile"
)

// splitArguments tells the paths from the words of a filter. Those start at the
// first argument that is neither there nor like the name of a missing file.
func splitArguments(args []string) (paths []string, words string) {
	start := len(args)
	for i, arg := range slices.Backward(args) {
		_, notNumber := strconv.Atoi(arg)
		switch {
		case arg == "-" || osfile.Exists(arg):
		case filter.Begins(arg) || notNumber == nil && i > 0 && !osfile.Exists(args[i-1]):
			start = i
		case start == i+1 && start < len(args) && !strings.ContainsAny(arg, "./"): // a word that is misspelt
			start = i
		}
	}
	end := len(args)
	for end > start+1 && osfile.Exists(args[end-1]) && !compiles(args[start:end]) {
		end--
	}
	return slices.Concat(args[:start], args[end:]), strings.Join(args[start:end], " ")
}

func compiles(words []string) bool {
	_, err := filter.Compile(strings.Join(words, " "))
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
	isMisspelt := !osfile.Exists(next) && !strings.Contains(next, ".") && next >= "A" && next < "["
	if err != nil && !isMisspelt {
		return args
	}
	return slices.Concat(args[:at-1], []string{"--tz=" + next}, args[at+1:])
}
