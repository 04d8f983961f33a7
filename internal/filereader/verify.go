package filereader

import (
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"time"

	"flowprobe/internal/cms"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/osfile"
)

// ErrUnsigned says that a file has no signature beside it.
var ErrUnsigned = errors.New("the signature is missing")

// Verify checks a file against its signature, trusting only anchors.
func Verify(path string, anchors []*x509.Certificate, now time.Time) (*cms.Verified, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, osfile.Cause(err)
	}
	defer func() { _ = f.Close() }() // nothing was written
	signature, err := ReadSignature(path)
	if err != nil {
		return nil, err
	}
	digests := newDigests(signature)
	if _, err := io.Copy(digests, f); err != nil {
		return nil, osfile.Cause(err)
	}
	v, err := signature.Verify(digests.sums(), anchors, now)
	if errors.Is(err, cms.ErrAltered) {
		_ = Read(path, func(*ipfix.Record) {}, func(damage error) {
			if errors.Is(damage, errCut) {
				err = fmt.Errorf("%w, and it is cut short", err)
			}
		})
	}
	return v, err
}

// ReadSignature parses the signature that lies beside a file.
func ReadSignature(path string) (*cms.Signature, error) {
	der, err := osfile.ReadSmall(path+signatureSuffix, cms.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrUnsigned
	} else if err != nil {
		return nil, fmt.Errorf("read the signature: %w", err)
	}
	return cms.Parse(der)
}

// digests computes each digest that a signature needs.
type digests map[crypto.Hash]hash.Hash

func newDigests(s *cms.Signature) digests {
	d := digests{}
	for _, signer := range s.Signers {
		d[signer.Hash] = signer.Hash.New()
	}
	return d
}

func (d digests) Write(b []byte) (int, error) {
	for _, h := range d {
		h.Write(b)
	}
	return len(b), nil
}

func (d digests) sums() map[crypto.Hash][]byte {
	sums := map[crypto.Hash][]byte{}
	for kind, h := range d {
		sums[kind] = h.Sum(nil)
	}
	return sums
}
