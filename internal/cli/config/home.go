package config

import (
	"github.com/spf13/pflag"

	"flowprobe/internal/host/osfile"
)

// ExpandHomes expands a leading "~" in the value of each flag that takes a FILE, a DIR or a PROGRAM.
// A shell does not do so in --flag=~/path, and no shell sees the values of a configuration file.
func ExpandHomes(flags *pflag.FlagSet) {
	flags.VisitAll(func(f *pflag.Flag) {
		if !isPath(f) {
			return
		}
		list, isList := f.Value.(pflag.SliceValue)
		if !isList {
			_ = f.Value.Set(osfile.ExpandHome(f.Value.String())) // any string will do
			return
		}
		paths := list.GetSlice()
		for i := range paths {
			paths[i] = osfile.ExpandHome(paths[i])
		}
		if len(paths) > 0 {
			_ = list.Replace(paths)
		}
	})
}

// isPath reports whether a flag's help calls its value FILE, DIR or PROGRAM.
func isPath(f *pflag.Flag) bool {
	value, _ := pflag.UnquoteUsage(f)
	return value == "FILE" || value == "DIR" || value == "PROGRAM"
}
