package audit

import (
	"errors"
	"fmt"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/signing/cms"
)

// maxAlike is the most files in a row that are listed one by one for the same untrusted signer.
const maxAlike = 20

// Abridge returns files for people to read. A wrong --ca fails every file of an archive for one cause, so in a run of
// over maxAlike such files, one entry stands for all but the first few. No other verdict is left out.
func Abridge(files []*File) (shown []*File) {
	const listed = 3
	for len(files) > 0 {
		first := files[0]
		n := 1
		for errors.Is(first.Err, cms.ErrUntrusted) && n < len(files) && files[n].Cause == first.Cause {
			n++
		}
		if n <= maxAlike {
			shown = append(shown, files[:n]...)
		} else {
			cause := fmt.Sprintf("the same holds for %s, from this one to %s (is --ca the right certificate?)",
				units.Counted(uint64(n-listed), "file"), files[n-1].Path)
			shown = append(shown, files[:listed]...)
			shown = append(shown, &File{Path: files[listed].Path, Status: first.Status, Cause: cause})
		}
		files = files[n:]
	}
	return shown
}
