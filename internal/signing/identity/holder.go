package identity

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"flowprobe/internal/signing/cms"
)

const day = 24 * time.Hour

// Holder holds the identity that a process signs with, across reloads. Once the first Load
// has returned, any goroutine may call Signer and Expiry. It must not be copied.
type Holder struct {
	KeyPath, CertPath string // empty for the pair in StateDir
	Unsigned          bool   // nothing is signed

	current  atomic.Pointer[cms.Identity]
	warnedAt atomic.Int64 // the time of the last warning of expiry, in nanoseconds since 1970
}

// Load reads the key and certificate, unless h.Unsigned is set. Without a KeyPath it uses
// the pair in StateDir, which it generates on first use, and fills in both paths. After an
// error, the identity that was loaded before stays.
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
		h.Signer() // warns at once if the certificate expires soon
	}
	return err
}

// expiryNotice is how long before a certificate expires the warnings start.
const expiryNotice = 30 * day

// Signer returns the identity that was loaded last, or nil. Once a day, it warns of a
// certificate that has expired or is about to.
func (h *Holder) Signer() *cms.Identity {
	id := h.current.Load()
	now := time.Now()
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

// isWarningDue reports whether the last warning is a day old, or came before an expiry that has now passed.
func (h *Holder) isWarningDue(now, expiry time.Time) bool {
	last := time.Unix(0, h.warnedAt.Load())
	return now.Sub(last) >= day || now.After(expiry) && !last.After(expiry)
}

// Ensure calls Load unless an identity is loaded already.
func (h *Holder) Ensure() error {
	if h.current.Load() != nil {
		return nil
	}
	return h.Load()
}

// Reload calls Load if an identity is loaded already. A process that has never signed thus makes no key.
func (h *Holder) Reload() error {
	if h.current.Load() == nil {
		return nil
	}
	return h.Load()
}

// Expiry returns when the first certificate of the loaded identity expires, or zero if none is loaded.
func (h *Holder) Expiry() time.Time {
	if id := h.current.Load(); id != nil {
		return id.Expiry()
	}
	return time.Time{}
}
