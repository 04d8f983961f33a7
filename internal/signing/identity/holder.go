package identity

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"flowprobe/internal/signing/cms"
)

const day = 24 * time.Hour

// Holder holds the identity that a process signs with, across reloads. Any
// goroutine may ask it for that.
type Holder struct {
	KeyPath, CertPath string // empty for those in the state folder
	Unsigned          bool   // nothing is signed

	current  atomic.Pointer[cms.Identity]
	warnedAt atomic.Int64 // of expiry, in nanoseconds
}

// Load reads the identity to sign with. Without --key it uses the
// one in the state folder, which it makes on first use.
func (h *Holder) Load() error {
	if h.Unsigned {
		return nil
	}
	if h.KeyPath == "" {
		dir, err := StateDir()
		var spec Spec
		var made bool
		if err == nil {
			spec, made, err = InDir(dir, time.Now())
		}
		if err != nil {
			return fmt.Errorf("make a signing key: %w (give --key and --cert, or --no-sign)", err)
		}
		h.KeyPath, h.CertPath = spec.KeyPath, spec.CertPath
		if made {
			slog.Info("made a signing key and its certificate", "key", h.KeyPath, "cert", h.CertPath)
		}
	}
	id, err := Load(h.KeyPath, h.CertPath, time.Now())
	if err == nil {
		h.current.Store(id)
		h.warnedAt.Store(0)
		h.Signer()
	}
	return err
}

// expiryNotice is how long before a certificate's end the warnings start.
const expiryNotice = 30 * day

// Signer returns the identity that was loaded last, or nil. Once a day, it
// warns of a certificate that is about to expire.
func (h *Holder) Signer() *cms.Identity {
	id, now := h.current.Load(), time.Now()
	if id != nil && id.Expiry().Sub(now) < expiryNotice && h.isWarningDue(now, id.Expiry()) {
		h.warnedAt.Store(now.UnixNano())
		message := "the certificate expires: files signed after that will not verify"
		if now.After(id.Expiry()) {
			message = "the certificate has expired: new files do not verify until `probe sign` adds a renewed one"
		}
		slog.Warn(message, "cert", h.CertPath, "on", id.Expiry().Format(time.RFC3339))
	}
	return id
}

func (h *Holder) isWarningDue(now, expiry time.Time) bool {
	last := time.Unix(0, h.warnedAt.Load())
	return now.Sub(last) >= day || now.After(expiry) && !last.After(expiry)
}

// Ensure loads the identity unless that is done.
func (h *Holder) Ensure() error {
	if h.current.Load() != nil {
		return nil
	}
	return h.Load()
}

// Reload loads the identity again, if there is one.
func (h *Holder) Reload() error {
	if h.current.Load() == nil {
		return nil
	}
	return h.Load()
}

// Expiry returns zero if nothing is signed.
func (h *Holder) Expiry() time.Time {
	if id := h.current.Load(); id != nil {
		return id.Expiry()
	}
	return time.Time{}
}
