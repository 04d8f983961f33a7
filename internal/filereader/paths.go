// Package filereader reads and verifies IPFIX files (RFC 5655).
package filereader

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"flowprobe/internal/host/osfile"
)

// IsFlowFile reports whether a name is that of an IPFIX file, compressed or not.
func IsFlowFile(name string) bool {
	return strings.HasSuffix(strings.TrimSuffix(strings.TrimSuffix(name, ".gz"), ".bz2"), ".ipfix")
}

// Expand replaces each folder among paths by the flow files in and below it,
// in the order of their names.
func Expand(paths []string) (files []string, err error) {
	for _, path := range paths {
		if info, err := os.Stat(path); path == "-" || err != nil || !info.IsDir() {
			files = append(files, path) // whoever opens it reports any error
			continue
		}
		before := len(files)
		// The separator makes the walk follow a link to a folder.
		err := filepath.WalkDir(path+string(filepath.Separator), func(name string, entry fs.DirEntry, err error) error {
			if err != nil {
				return fmt.Errorf("read %s: %w", name, osfile.Cause(err))
			}
			if !entry.IsDir() && IsFlowFile(name) {
				files = append(files, name)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		if len(files) == before {
			return nil, fmt.Errorf("read %s: it holds no flow files", path)
		}
	}
	return files, nil
}
