package faultdisk

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
)

// sectorSize is the number of bytes that a disk writes atomically.
const sectorSize = 512

// node is a file's content, under whatever names it has.
type node struct {
	durable []byte   // as of the last sync
	pending []change // since the last sync, in order
}

// change writes data at an offset, or truncates the file there.
type change struct {
	at        int
	data      []byte
	truncates bool
}

// apply returns content after the change, padded with zeros if the change lies beyond its end. It may modify content.
func (c change) apply(content []byte) []byte {
	end := c.at + len(c.data)
	content = append(content, make([]byte, max(0, end-len(content)))...)
	if c.truncates {
		return content[:end]
	}
	copy(content[c.at:], c.data)
	return content
}

// sectors splits a change at sector boundaries, into parts that each survive a power cut whole or not at all.
func (c change) sectors() (parts []change) {
	for len(c.data) > sectorSize-c.at%sectorSize {
		n := sectorSize - c.at%sectorSize
		parts = append(parts, change{at: c.at, data: c.data[:n]})
		c = change{at: c.at + n, data: c.data[n:]}
	}
	return append(parts, c)
}

// rename is a change of names in the directory. A creation has "." as from, and a removal has "." as to, since that is
// what filepath.Base makes of an empty path.
type rename struct {
	from, to string
	node     *node
}

func (r rename) apply(names map[string]*node) {
	if names[r.from] == r.node {
		delete(names, r.from)
	}
	if r.to != "." {
		names[r.to] = r.node
	}
}

// Image is a snapshot of a directory: the content of each file, by name.
type Image map[string][]byte

// Cut returns what a power cut would leave now, and does not change the Disk. Each sector and each change of names
// that was not synced survives with the given chance. A chance of 1 simulates a kill of the process.
func (d *Disk) Cut(chance float64, random *rand.Rand) Image {
	d.mu.Lock()
	defer d.mu.Unlock()
	names := maps.Clone(d.durable)
	for _, r := range d.renames {
		if random.Float64() < chance {
			r.apply(names)
		}
	}
	image := Image{}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		content := bytes.Clone(names[name].durable)
		for _, c := range names[name].pending {
			for _, part := range c.sectors() {
				if random.Float64() < chance {
					content = part.apply(content)
				}
			}
		}
		image[name] = content
	}
	return image
}

// Digest returns a hash of the names and contents, which serves as a comparable key for the image.
func (m Image) Digest() [sha256.Size]byte {
	h := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(m)) {
		_, _ = fmt.Fprintln(h, name, len(m[name])) // writing to a hash cannot fail
		h.Write(m[name])
	}
	return [sha256.Size]byte(h.Sum(nil))
}

// Restore replaces the content of dir with the image.
func (m Image) Restore(dir string) error {
	err := cmp.Or(os.RemoveAll(dir), os.MkdirAll(dir, 0o700))
	for name, content := range m {
		err = cmp.Or(err, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return err
}
