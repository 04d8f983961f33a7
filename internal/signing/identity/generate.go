package identity

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/host/osfile"
)

// DefaultLifetime is how long a generated certificate is valid by default.
const DefaultLifetime = 3650 * 24 * time.Hour

// Spec says what Generate and Renew make.
type Spec struct {
	KeyPath, CertPath string
	RequestPath       string        // for a CA to sign; it or CertPath may be empty
	Name              string        // the common name; by default "probe" and the host's name
	RSA               bool          // RSA 3072 instead of ECDSA P-256
	Lifetime          time.Duration // of the certificate
}

// Generate writes a new key, and for it a self-signed certificate, a certificate request,
// or both. It overwrites nothing, and after an error it leaves none of the files.
func Generate(spec Spec, now time.Time) error {
	key, err := newKey(spec.RSA)
	if err != nil {
		return err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	holder, err := newSubject(key, spec.Name, now)
	if err != nil {
		return err
	}
	cert, err := holder.selfSign(now.Add(spec.Lifetime))
	if err != nil {
		return err
	}
	request, err := holder.request()
	if err != nil {
		return err
	}
	files := []pemFile{
		{spec.KeyPath, "PRIVATE KEY", private, 0o600},
		{spec.CertPath, "CERTIFICATE", cert, 0o644},
		{spec.RequestPath, "CERTIFICATE REQUEST", request, 0o644},
	}
	return writeAll(slices.DeleteFunc(files, func(f pemFile) bool { return f.path == "" }))
}

func newKey(useRSA bool) (crypto.Signer, error) {
	if useRSA {
		return rsa.GenerateKey(rand.Reader, 3072)
	}
	return ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
}

type pemFile struct {
	path, kind string
	der        []byte
	mode       os.FileMode
}

// writeAll writes all files or none. A file that exists is an error.
func writeAll(files []pemFile) error {
	for i, f := range files {
		text := pem.EncodeToMemory(&pem.Block{Type: f.kind, Bytes: f.der})
		if err := osfile.Write(osfile.System{}, f.path, text, f.mode, false); err != nil {
			for _, written := range files[:i] {
				err = errors.Join(err, os.Remove(written.path))
			}
			return err
		}
	}
	return nil
}

// StateDir returns the directory for what the probe keeps between runs: $STATE_DIRECTORY,
// or else flowprobe under $XDG_STATE_HOME or ~/.local/state. It does not create it.
func StateDir() (string, error) {
	if dirs := filepath.SplitList(os.Getenv("STATE_DIRECTORY")); len(dirs) > 0 { // from systemd
		return dirs[0], nil
	}
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "flowprobe"), nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "state", "flowprobe"), err
}

// InDir returns the paths of the key and the certificate in dir. If neither is there, it
// generates them, and made is true. It creates dir if need be.
func InDir(dir string, now time.Time) (spec Spec, made bool, err error) {
	spec = Spec{
		KeyPath:  filepath.Join(dir, "probe.key"),
		CertPath: filepath.Join(dir, "probe.crt"),
		Lifetime: DefaultLifetime,
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return spec, false, fmt.Errorf("create %s: %w", dir, osfile.Cause(err))
	}
	// Two probes that start at once must end up with the same pair.
	if d, err := os.Open(dir); err == nil {
		defer func() { _ = d.Close() }()
		_ = unix.Flock(int(d.Fd()), unix.LOCK_EX) // without the lock, the slower probe gets an error below
	}
	if osfile.Exists(spec.KeyPath) || osfile.Exists(spec.CertPath) {
		return spec, false, nil
	}
	return spec, true, Generate(spec, now)
}
