package archive

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"slices"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// stateName is the file that lets a chain go on after its files were moved away.
const stateName = ".chain.json"

type state struct {
	Format       int           `json:"flowprobe"`
	Chain        string        `json:"chain"`
	Last         manifest.Link `json:"last"`
	RetainedFrom uint64        `json:"retainedFrom,omitempty"`
}

func (a *Archive) saveState(s state) error {
	s.Format = manifest.Format
	text, err := json.Marshal(s)
	if err == nil {
		err = osfile.Write(a.path(stateName), append(text, '\n'), filewriter.Mode, true)
	}
	if err == nil {
		a.state = s
	}
	return err
}

// loadState reads the state. If that is missing, or older than the files, as
// after a restore from backup, the latest file stands in for it.
func (a *Archive) loadState() error {
	text, err := osfile.ReadSmall(a.path(stateName), 1<<12)
	if err == nil {
		err = json.Unmarshal(text, &a.state)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		slog.Warn("the chain's state is unreadable: taking it from the latest file", "file", a.path(stateName), "error", err)
		a.state = state{}
	}
	if a.state.Format > manifest.Format {
		return fmt.Errorf("use folder %s: a later release wrote it, in format %d", a.cfg.Dir, a.state.Format)
	}
	files, err := a.list()
	for _, f := range slices.Backward(files) {
		if f.position <= a.state.Last.Position {
			break
		}
		if chain := a.chainOf(f.name); chain != nil && chain.ID == cmp.Or(a.state.Chain, chain.ID) {
			digest, err := filewriter.Digest(a.path(f.name))
			a.state.Chain, a.state.Last = chain.ID, manifest.Link{Position: chain.Position, SHA256: hex.EncodeToString(digest[:])}
			return err
		}
	}
	return err
}

// sealedFile is a file that is named like one of ours.
type sealedFile struct {
	name     string
	position uint64
}

// list returns the sealed files in the order of their positions.
func (a *Archive) list() (files []sealedFile, err error) {
	entries, err := os.ReadDir(a.cfg.Dir)
	for _, e := range entries {
		if kind, position := manifest.ParseName(e.Name()); kind == prefix && e.Type().IsRegular() {
			files = append(files, sealedFile{e.Name(), position})
		}
	}
	slices.SortFunc(files, func(a, b sealedFile) int { return cmp.Compare(a.position, b.position) })
	return files, err
}

// chainOf returns the place that a file claims, if it has the name to match.
func (a *Archive) chainOf(name string) *manifest.Chain {
	var r filereader.Reader
	r.OnMessage = func([]byte) { r.Stop(io.EOF) }
	if r.ReadFile(a.path(name)) != nil || r.Head == nil || r.Head.Chain == nil || r.Head.Chain.Name != name {
		return nil
	}
	return r.Head.Chain
}
