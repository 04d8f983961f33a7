package audit_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
)

// claims are what a hand-made file says of itself.
type claims struct {
	head     manifest.Head
	tail     manifest.Tail
	start    time.Time // for the name
	exported time.Time // the export time of every message
}

// metered returns the claims of a meter's file.
func metered(start, end, sealed time.Time) claims {
	tail := manifest.Tail{SealedAt: sealed, Period: &manifest.Period{Start: start, End: end}}
	return claims{head: manifest.Head{Checkpointed: true}, tail: tail, start: start, exported: end}
}

// sealedAt returns the claims of a meter's file that was sealed at the end of its minute.
func sealedAt(end time.Time) claims { return metered(end.Add(-time.Minute), end, end) }

// handMadeChain writes a chain of files without flows, as the key's holder can, and signs them now.
func handMadeChain(t *testing.T, id *cms.Identity, all ...claims) (dir string, files []string) {
	dir = t.TempDir()
	previous := ""
	for i, c := range all {
		place := &manifest.Chain{ID: fmt.Sprintf("%032d", 1), Position: uint64(i + 1), Previous: previous}
		if c.head.Session != nil {
			place.Name = manifest.Name("tls", c.start, place.Position)
			c.head.ChainInTail, c.tail.Chain = true, place
		} else {
			place.Name = manifest.Name(manifest.ChainPrefix, c.start, place.Position)
			c.head.Chain = place
		}
		var content []byte
		w := ipfix.NewWriter(0, ipfix.MaxMessage, func(m []byte) { content = append(content, m...) })
		w.Now = uint32(c.exported.Unix())
		Must(t, flowipfix.BeginFile(w, &c.head))
		Must(t, flowipfix.EndFile(w, &flowipfix.Ending{Tail: c.tail}))
		path := filepath.Join(dir, place.Name)
		Must(t, os.WriteFile(path, content, 0o600))
		Sign(t, path, id)
		files = append(files, path)
		previous = fmt.Sprintf("%x", sha256.Sum256(content))
	}
	return dir, files
}
