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

// Sign adds id as a signer (RFC 5655, 9.1.2) to the files at paths. For each file that
// has id's signature afterwards, it calls signed with the file and its number of signers. The
// error names every file that was refused or could not be signed.
//
// With anchors, it signs the files that verify under them or under id's own key. Without,
// it signs all files or none: they must be unaltered, in an unbroken chain, and have the
// same signers or none.
//
// If all paths are quarantined files, it vouches for them: it signs a statement of each file's
// name and of its directory's chain. Among other paths, a quarantined file is signed only if
// it has been vouched for already, and the new signer then repeats the statement.
//
// It refuses a file or a signature that is a symbolic link, since whoever can write to a
// directory could have it sign any other file that way.
func Sign(paths []string, id *cms.Identity, anchors []*x509.Certificate, signed func(f *File, signers int)) error {
	o := &Options{Excerpt: true}
	o.Trust = cms.Trust{Anchors: anchors, Own: id.Chain[0], Anyone: anchors == nil, Now: time.Now()}
	o.AcceptUnsigned = anchors == nil
	o.Disk = osfile.NoLinks{}
	if namesOnlyQuarantined(paths) {
		return o.vouch(paths, id, signed)
	}
	r, err := Run(paths, o)
	if err != nil {
		return err
	}
	for _, f := range r.Files {
		if f.Status == Damaged { // the damage is not from after a signature, and readers report it anyway
			f.Status = OK
		} else if f.Status == Unsigned && isQuarantined(f.Path) {
			f.Cause = "the probe set it aside (to vouch for it, give it alone to `probe sign`)"
		}
	}
	for _, f := range Abridge(r.Problems()) {
		err = errors.Join(err, fmt.Errorf("sign %s: refused as %s: %s", f.Path, f.Status, f.Cause))
	}
	if anchors == nil {
		if err = cmp.Or(err, checkSameSigners(r.Files, cms.KeyOf(id.Chain[0]))); err != nil {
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
			signed(f, signers)
		}
	}
	return err
}

// checkSameSigners fails unless all files have the same set of signers, which may be
// empty. Files that ownKey has all signed pass too, since signing them again claims nothing new.
func checkSameSigners(files []*File, ownKey string) error {
	if !slices.ContainsFunc(files, func(f *File) bool { return f.SignedBy(ownKey) == nil }) {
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
		count := units.Counted(uint64(len(f.Signers)), "signer")
		return fmt.Sprintf("%s has %s, first %q with key %.16s", f.Path, count, f.Signer, f.Signers[0].Key)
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

// addSigner adds id to the signature of f, unless it is there, and returns the number of
// signers. It signs the digest that was checked, whatever the file holds by now.
func addSigner(f *File, id *cms.Identity) (signers int, err error) {
	var digest [sha256.Size]byte
	_, _ = hex.Decode(digest[:], []byte(f.SHA256)) // Check has encoded it
	signature, err := filereader.ReadSignature(osfile.NoLinks{}, f.Path)
	if errors.Is(err, filereader.ErrUnsigned) {
		signature = &cms.Signature{}
	} else if err != nil {
		return 0, err
	}
	if signature.HasSigner(id, digest, f.statement()) {
		return len(signature.Signers), nil
	}
	der, err := signature.AddDescribingSigner(id, digest, time.Now(), f.statement())
	if err != nil {
		return 0, err
	}
	info, err := osfile.System{}.Stat(f.Path)
	if err != nil {
		return 0, err
	}
	// The service must be able to read a signature that root has written for one of its files.
	err = osfile.Write(osfile.OwnedLike{Model: info}, f.Path+filereader.SignatureSuffix, der, filewriter.Mode, true)
	return len(signature.Signers) + 1, err
}
