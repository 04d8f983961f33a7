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

const sector = 512

// node is a file's content.
type node struct {
	durable []byte
	pending []change // since it was synced
}

// change writes data at an offset, or cuts the file there.
type change struct {
	at   int
	data []byte
	cuts bool
}

func (c change) apply(content []byte) []byte {
	end := c.at + len(c.data)
	content = append(content, make([]byte, max(0, end-len(content)))...)
	if c.cuts {
		return content[:end]
	}
	copy(content[c.at:], c.data)
	return content
}

// sectors splits a change into those that a disk makes whole or not at all.
func (c change) sectors() (parts []change) {
	for len(c.data) > sector-c.at%sector {
		n := sector - c.at%sector
		parts, c = append(parts, change{at: c.at, data: c.data[:n]}), change{at: c.at + n, data: c.data[n:]}
	}
	return append(parts, c)
}

// rename is a change of names. "." stands for none.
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

// Image is what a folder holds.
type Image map[string][]byte

// Cut returns what a power cut leaves now. Each sector and each change of names
// that was not synced survives with the given chance: 1 is a kill.
func (d *Disk) Cut(chance float64, random *rand.Rand) Image {
	d.mu.Lock()
	defer d.mu.Unlock()
	names, image := maps.Clone(d.durable), Image{}
	for _, r := range d.renames {
		if random.Float64() < chance {
			r.apply(names)
		}
	}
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

// Digest tells images apart.
func (m Image) Digest() [sha256.Size]byte {
	h := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(m)) {
		_, _ = fmt.Fprintln(h, name, len(m[name])) // a hash takes all
		h.Write(m[name])
	}
	return [sha256.Size]byte(h.Sum(nil))
}

// Restore makes a folder hold the image, and nothing else.
func (m Image) Restore(dir string) error {
	err := cmp.Or(os.RemoveAll(dir), os.MkdirAll(dir, 0o700))
	for name, content := range m {
		err = cmp.Or(err, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return err
}
