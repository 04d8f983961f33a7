package config

import (
	"github.com/spf13/pflag"

	"flowprobe/internal/host/osfile"
)

// ExpandHomes does for each FILE and DIR what a shell does with a leading "~",
// and doesn't after "=".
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

func isPath(f *pflag.Flag) bool {
	value, _ := pflag.UnquoteUsage(f)
	return value == "FILE" || value == "DIR"
}
