package filewriter

import (
	"cmp"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/signing/cms"
)

// Finished is a whole file on disk that has yet to get its signature and name.
type Finished struct {
	Path   string
	Part   string // its temporary name; empty for a stream
	Digest [sha256.Size]byte
}

// Sign writes the signature, unless id is nil.
func (f *Finished) Sign(id *cms.Identity) error {
	if id == nil {
		return nil
	}
	signature, err := cms.Sign(id, f.Digest, time.Now())
	if err != nil {
		return err
	}
	return osfile.Write(f.Path+filereader.SignatureSuffix, signature, Mode, true)
}

// Publish gives the file its name. It comes after Sign, so that a file under
// its final name never lacks its signature.
func (f *Finished) Publish() error {
	if f.Part != "" {
		if err := osfile.Rename(f.Part, f.Path, false); err != nil {
			return fmt.Errorf("name %s: %w", f.Path, err)
		}
		f.Part = ""
	}
	return osfile.SyncDir(filepath.Dir(f.Path))
}

// Seal signs and publishes a file that stands alone.
func (f *Finished) Seal(id *cms.Identity, overwrite bool) (err error) {
	if f.Part == "" {
		return nil
	}
	for _, old := range []string{f.Path, f.Path + filereader.SignatureSuffix} {
		if !overwrite && osfile.Exists(old) {
			err = fmt.Errorf("create %s: %w", old, fs.ErrExist)
		} else if failure := os.Remove(old); !errors.Is(failure, fs.ErrNotExist) {
			err = cmp.Or(err, failure)
		}
		if err != nil {
			break
		}
	}
	if err == nil {
		if err = f.Sign(id); err == nil {
			err = f.Publish()
		}
	}
	if err != nil && f.Part != "" {
		return fmt.Errorf("%w (what was written is in %s)", err, f.Part)
	}
	return err
}

// Digest returns the SHA-256 of a file.
func Digest(path string) (sum [sha256.Size]byte, err error) {
	h := sha256.New()
	err = osfile.CopyTo(h, path)
	return [sha256.Size]byte(h.Sum(nil)), err
}

// SignExisting signs a file or, if it is signed, adds a signer (RFC 5655, 9.1.2).
// It returns the number of signers. It refuses a file that was altered since.
func SignExisting(path string, id *cms.Identity) (signers int, err error) {
	signature, err := filereader.ReadSignature(path)
	if errors.Is(err, filereader.ErrUnsigned) {
		signature = &cms.Signature{}
	} else if err != nil {
		return 0, err
	}
	digests := filereader.NewDigests(signature)
	if err := osfile.CopyTo(digests, path); err != nil {
		return 0, err
	}
	sums, signers := digests.Sums(), len(signature.Signers)
	switch {
	case !signature.Intact(sums):
		return 0, cms.ErrAltered
	case slices.ContainsFunc(signature.Signers, func(s *cms.Signer) bool { return s.Names(id.Chain[0]) }):
		return signers, nil
	case signers == cms.MaxSigners:
		return 0, fmt.Errorf("it has %d signers, which is the limit", signers)
	}
	der, err := signature.AddSigner(id, [sha256.Size]byte(sums[crypto.SHA256]), time.Now())
	if err != nil {
		return 0, err
	}
	return signers + 1, osfile.Write(path+filereader.SignatureSuffix, der, Mode, true)
}
