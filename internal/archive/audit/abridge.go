package audit

import (
	"cmp"
	"errors"
	"fmt"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/signing/cms"
)

// maxAlike is the most files in a row that are listed one by one for the same cause.
const maxAlike = 20

// Abridge returns files for people to read. A wrong --ca, a lack of tokens or an expired certificate fails many files
// for one cause, so in a run of over maxAlike such files, one entry stands for all but the first few. No other verdict
// is left out.
func Abridge(files []*File) (shown []*File) {
	const listed = 3
	for len(files) > 0 {
		first := files[0]
		n := 1
		for n < len(files) && failAlike(first, files[n]) {
			n++
		}
		if n <= maxAlike {
			shown = append(shown, files[:n]...)
		} else {
			cause := fmt.Sprintf("the same holds for %s, from this one to %s (%s)",
				units.Counted(uint64(n-listed), "file"), files[n-1].Path,
				cmp.Or(first.sharedCause, "is --ca the right certificate?"))
			shown = append(shown, files[:listed]...)
			shown = append(shown, &File{Path: files[listed].Path, Status: first.Status, Cause: cause})
		}
		files = files[n:]
	}
	return shown
}

func failAlike(a, b *File) bool {
	if a.sharedCause != "" {
		return a.sharedCause == b.sharedCause
	}
	return errors.Is(a.Err, cms.ErrUntrusted) && a.Cause == b.Cause
}
