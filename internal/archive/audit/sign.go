package audit

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/signing/cms"
)

// Sign adds id as a signer (RFC 5655, 9.1.2), and calls signed with each file's
// number of signers. With anchors, it vouches for the files that they or id
// verify. Without, it vouches for all or none: they must be whole, in an
// unbroken chain, and have the same signers or none.
func Sign(paths []string, id *cms.Identity, anchors []*x509.Certificate, signed func(path string, signers int)) error {
	o := &Options{Excerpt: true}
	o.Trust = cms.Trust{Anchors: anchors, Own: id.Chain[0], Anyone: anchors == nil, Now: time.Now()}
	o.Unsigned = anchors == nil
	r, err := Run(paths, o)
	if err != nil {
		return err
	}
	for _, f := range r.Files {
		if f.Status == Damaged { // it is as it was signed or given, and its readers are told
			f.Status = OK
		}
	}
	for _, f := range r.Problems() {
		err = errors.Join(err, fmt.Errorf("sign %s: refused as %s: %s", f.Path, f.Status, f.Cause))
	}
	if anchors == nil {
		if err = cmp.Or(err, sameSigners(r.Files, cms.KeyOf(id.Chain[0]))); err != nil {
			return errors.Join(err, errors.New("nothing was signed (with --ca FILE, the files that verify are)"))
		}
	}
	for _, f := range r.Files {
		if f.Status != OK {
			continue
		}
		if signers, failure := addSigner(f, id); failure != nil {
			err = errors.Join(err, fmt.Errorf("sign %s: %w", f.Path, failure))
		} else {
			signed(f.Path, signers)
		}
	}
	return err
}

// sameSigners is content if own has signed all, since nothing new is then vouched for.
func sameSigners(files []*File, own string) error {
	if !slices.ContainsFunc(files, func(f *File) bool { return f.SignedBy(own) == nil }) {
		return nil
	}
	signersOf := func(f *File) string {
		var keys []string
		for _, s := range f.Signers {
			keys = append(keys, s.Key)
		}
		slices.Sort(keys)
		return strings.Join(slices.Compact(keys), " ")
	}
	describe := func(f *File) string {
		if f.Signers == nil {
			return f.Path + " is unsigned"
		}
		return fmt.Sprintf("%s has %s, first %q with key %.16s", f.Path, units.Counted(uint64(len(f.Signers)), "signer"), f.Signer, f.Signers[0].Key)
	}
	for _, f := range files {
		if signersOf(f) != signersOf(files[0]) {
			return fmt.Errorf("the signers differ: %s, and %s", describe(files[0]), describe(f))
		}
	}
	if files[0].Signers != nil {
		slog.Warn("without --ca, nothing shows that the earlier signer is who it says", "signer", files[0].Signer)
	}
	return nil
}

// addSigner signs the digest that was checked, whatever the file holds by now.
func addSigner(f *File, id *cms.Identity) (signers int, err error) {
	var digest [sha256.Size]byte
	_, _ = hex.Decode(digest[:], []byte(f.SHA256)) // it is ours
	signature, err := filereader.ReadSignature(osfile.System{}, f.Path)
	if errors.Is(err, filereader.ErrUnsigned) {
		signature = &cms.Signature{}
	} else if err != nil {
		return 0, err
	}
	if signature.HasSigner(id, digest) {
		return len(signature.Signers), nil
	}
	der, err := signature.AddSigner(id, digest, time.Now())
	if err != nil {
		return 0, err
	}
	return len(signature.Signers) + 1, osfile.Write(osfile.System{}, f.Path+filereader.SignatureSuffix, der, filewriter.Mode, true)
}
