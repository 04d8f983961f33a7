package pcapfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"flowprobe/internal/host/osfile"
)

var (
	digits      = regexp.MustCompile(`\d+`)
	captureName = regexp.MustCompile(`(?i)\.(pcap|pcapng|cap|erf|snoop)\d*(\.(gz|bz2|zst|xz|lz4))?$`)
)

// sortByName sorts paths, taking numbers by their value, as tcpdump -C names its files.
func sortByName(paths []string) {
	padded := map[string]string{}
	for _, path := range paths {
		padded[path] = digits.ReplaceAllStringFunc(path, func(n string) string { return fmt.Sprintf("%020s", n) })
	}
	slices.SortFunc(paths, func(a, b string) int {
		return cmp.Or(cmp.Compare(padded[a], padded[b]), cmp.Compare(a, b))
	})
}

// add adds a capture that the user has named, or the captures that a directory or a wildcard stands
// for.
func (f *Files) add(ctx context.Context, path string) error {
	info, err := os.Stat(path)
	if path != "-" && err == nil && info.IsDir() {
		return f.addFound(ctx, path, []string{path})
	}
	if matches, _ := filepath.Glob(path); err != nil && matches != nil { // a bad pattern matches nothing
		return f.addFound(ctx, path, matches)
	}
	f.paths = append(f.paths, path)
	f.seen = append(f.seen, path)
	if len(f.paths) == 1 || osfile.IsStream(path) { // Open checks the first, and a pipe can be read only once
		return nil
	}
	return check(ctx, path)
}

// addFound adds the captures among paths, and in the directories among them. name stands for all
// the paths in an error. A file that cannot be read is skipped, and counts as damage if it seems to
// be a capture. addFound fails only if it finds no readable capture, or cannot list a directory.
func (f *Files) addFound(ctx context.Context, name string, paths []string) error {
	var files []string
	for _, path := range paths {
		below := []string{path}
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			if below, err = filesBelow(path); err != nil {
				return fmt.Errorf("read %s: %w", path, osfile.Cause(err))
			}
		}
		files = append(files, below...)
	}
	sortByName(files)
	before := len(f.paths)
	for _, path := range files {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() && !slices.Contains(paths, path) {
			continue
		} else if osfile.IsStream(path) {
			f.paths = append(f.paths, path)
			continue
		}
		switch err := check(ctx, path); {
		case err == nil:
			f.paths = append(f.paths, path)
			f.seen = append(f.seen, path)
		case captureName.MatchString(path), errors.As(err, new(convertibleError)), errors.As(err, new(linkTypeError)):
			f.damage = append(f.damage, err)
			f.seen = append(f.seen, path)
		default:
			slog.Info("skipped a file that is no capture", "file", path)
		}
	}
	if len(f.paths) == before {
		return cmp.Or(errors.Join(f.damage...), fmt.Errorf("read %s: there is no capture in it", name))
	}
	return nil
}

// filesBelow returns the files in a directory and its subdirectories, except for hidden ones.
func filesBelow(dir string) (files []string, err error) {
	root := strings.TrimSuffix(dir, "/") + "/" // the slash makes WalkDir follow a symbolic link
	err = filepath.WalkDir(root, func(path string, e fs.DirEntry, err error) error {
		switch isHidden := path != root && strings.HasPrefix(e.Name(), "."); {
		case isHidden && e.IsDir():
			return fs.SkipDir
		case err == nil && !isHidden && !e.IsDir():
			files = append(files, path)
		}
		return err
	})
	return files, err
}

// check reads a file's header, and fails unless the file is a capture that can be decoded.
func check(ctx context.Context, path string) error {
	f := &Files{paths: []string{path}}
	defer f.Close()
	return f.startFirst(ctx)
}
