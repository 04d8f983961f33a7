package osfile

import (
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"strings"
)

// ExpandHome replaces a leading "~", "~NAME" or "$HOME" by that home directory. If the user is
// unknown, it returns path unchanged.
func ExpandHome(path string) string {
	first, _, _ := strings.Cut(path, "/")
	name, ok := strings.CutPrefix(first, "~")
	if first == "$HOME" || first == "${HOME}" {
		name = ""
	} else if !ok {
		return path
	}
	if home := os.Getenv("HOME"); name == "" && home != "" {
		return home + path[len(first):]
	}
	owner, err := user.Lookup(name)
	if name == "" {
		owner, err = user.Current()
	}
	if err != nil {
		return path
	}
	return owner.HomeDir + path[len(first):]
}

// ProtectInputs fails if an output is the same file as one of the inputs, under any name. "-"
// stands for standard input among the inputs, and for standard output among the outputs.
func ProtectInputs(inputs []string, outputs ...string) error {
	stat := func(path string, standard *os.File) (fs.FileInfo, error) {
		if path == "-" {
			return standard.Stat()
		}
		return os.Stat(path)
	}
	for _, output := range outputs {
		written, err := stat(output, os.Stdout)
		if err != nil || !written.Mode().IsRegular() {
			continue
		}
		for _, input := range inputs {
			if read, err := stat(input, os.Stdin); err == nil && os.SameFile(read, written) {
				return fmt.Errorf("write %s: it is the input %s (choose another name)", output, input)
			}
		}
	}
	return nil
}
