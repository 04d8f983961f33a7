package filereader

import (
	"crypto"
	"errors"
	"fmt"
	"hash"
	"io/fs"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/signing/cms"
)

// ErrUnsigned says that a file has no signature beside it.
var ErrUnsigned = errors.New("the signature is missing")

// ReadSignature parses the signature that lies beside the file at path, without verifying
// it. If there is none, the error is ErrUnsigned.
func ReadSignature(disk osfile.Disk, path string) (*cms.Signature, error) {
	der, err := osfile.Read(disk, path+SignatureSuffix, cms.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrUnsigned
	} else if err != nil {
		return nil, fmt.Errorf("read the signature: %w", err)
	}
	return cms.Parse(der)
}

// Digests is an io.Writer that computes SHA-256, and any other digest that a signature or
// a token needs, in one pass.
type Digests map[crypto.Hash]hash.Hash

// NewDigests returns the Digests for SHA-256 and for each signer of s, which may be nil.
func NewDigests(s *cms.Signature) Digests {
	d := Digests{crypto.SHA256: crypto.SHA256.New()}
	if s != nil {
		for _, signer := range s.Signers {
			d.Add(signer.Hash)
		}
	}
	return d
}

// Add asks for one more digest, unless kind is 0. It must come before the first Write.
func (d Digests) Add(kind crypto.Hash) {
	if kind != 0 {
		d[kind] = kind.New()
	}
}

func (d Digests) Write(b []byte) (int, error) {
	for _, h := range d {
		h.Write(b)
	}
	return len(b), nil
}

// Sums returns the digests of what was written.
func (d Digests) Sums() cms.Sums {
	sums := cms.Sums{}
	for kind, h := range d {
		sums[kind] = h.Sum(nil)
	}
	return sums
}
