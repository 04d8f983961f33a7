package archive

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
)

// The reasons for a quarantine, as the log gives them.
const (
	whyNameIsNeeded    = "it has a name that the probe needs"
	whyNotFromCrash    = "no crash leaves such a file"
	whyUnauthenticated = "the signing key authenticates none of it (if you trust it, give it to probe sign)"
	whyNotAwaited      = "it was begun for another chain, or the chain has gone on since, so it may be a copy"
	whyHasMoreRecords  = "it has more records than could be authenticated and recovered"
)

// quarantine adds suffix to a file's name, so that nothing takes it for a file of the
// chain, and logs why. If the new name is taken, a number goes before the suffix.
func quarantine(disk osfile.Disk, path, suffix, why string) error {
	newPath := path + suffix
	err := disk.Rename(path, newPath, false)
	for n := 2; errors.Is(err, fs.ErrExist); n++ {
		newPath = fmt.Sprintf("%s.%d%s", path, n, suffix)
		err = disk.Rename(path, newPath, false)
	}
	if err != nil {
		return fmt.Errorf("quarantine %s: %w", path, err)
	}
	slog.Warn("a file is set aside, unsigned", "file", newPath, "why", why)
	return nil
}

// freeName quarantines whatever has the name of a file that is yet to be written, or
// the name of its signature or its token.
func (a *Archive) freeName(name string) error {
	for _, suffix := range []string{"", filereader.SignatureSuffix, filereader.TokenSuffix} {
		if err := a.quarantineIfPresent(a.path(name) + suffix); err != nil {
			return err
		}
	}
	return nil
}

// freeNamesForSealing quarantines whatever has taken the final name of f while it was
// written. It also quarantines directories under the names of the signature and the
// state file, since a file cannot replace a directory.
func (a *Archive) freeNamesForSealing(f *filewriter.Finished) (err error) {
	if f.Part != "" { // otherwise an earlier attempt has given f its name
		err = a.quarantineIfPresent(f.Path)
	}
	for _, path := range []string{f.Path + filereader.SignatureSuffix, a.path(stateFileName)} {
		if info, _ := os.Lstat(path); info != nil && info.IsDir() {
			err = cmp.Or(err, a.quarantineIfPresent(path))
		}
	}
	return err
}

// quarantineIfPresent frees path, and counts what lay there for the next file's tail.
func (a *Archive) quarantineIfPresent(path string) error {
	if !osfile.Exists(path) {
		return nil
	}
	err := quarantine(a.disk, path, filereader.QuarantineSuffix, whyNameIsNeeded)
	if err == nil {
		a.state.Quarantined++
	}
	return err
}
