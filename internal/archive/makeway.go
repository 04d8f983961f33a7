package archive

import (
	"cmp"
	"os"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
)

// This file clears the names that the probe needs.

// makeWay sets aside whatever has the name of a file that is yet to be written.
func (a *Archive) makeWay(name string) error {
	for _, suffix := range []string{"", filereader.SignatureSuffix, filereader.TokenSuffix} {
		if err := a.clear(a.path(name) + suffix); err != nil {
			return err
		}
	}
	return nil
}

func (a *Archive) clear(path string) error {
	if !osfile.Exists(path) {
		return nil
	}
	err := setAside(a.disk, path, filereader.AsideSuffix, "it has a name that the probe needs")
	if err == nil {
		a.facts.SetAside++
	}
	return err
}

// makeWayToSeal sets aside what has taken a finished file's name meanwhile, and
// folders, which no file can replace.
func (a *Archive) makeWayToSeal(f *filewriter.Finished) (err error) {
	if f.Part != "" {
		err = a.clear(f.Path)
	}
	for _, path := range []string{f.Path + filereader.SignatureSuffix, a.path(stateName)} {
		if info, _ := os.Lstat(path); info != nil && info.IsDir() {
			err = cmp.Or(err, a.clear(path))
		}
	}
	return err
}
