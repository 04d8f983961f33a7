package main

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
)

// signingOptions are the flags of the commands that sign files.
type signingOptions struct {
	key, cert string
	noSign    bool
	current   atomic.Pointer[cms.Identity]
	warnedAt  atomic.Int64 // of expiry, in seconds
}

func (o *signingOptions) registerKey(f *pflag.FlagSet) {
	f.StringVar(&o.key, "key", "", "sign with the private key in `FILE` (default: one in the state folder)")
	f.StringVar(&o.cert, "cert", "", "the key's certificate `FILE`, with any intermediates")
}

func (o *signingOptions) register(f *pflag.FlagSet) {
	o.registerKey(f)
	f.BoolVar(&o.noSign, "no-sign", false, "leave files unsigned")
}

func (o *signingOptions) check() error {
	switch {
	case o.noSign && o.key+o.cert != "":
		return usageError("--no-sign takes no --key or --cert")
	case (o.key == "") != (o.cert == ""):
		return usageError("--key and --cert go together")
	}
	return nil
}

// load reads the identity to sign with. Without --key it uses the
// one in the state folder, which it makes on first use.
func (o *signingOptions) load() error {
	if o.noSign {
		return nil
	}
	if o.key == "" {
		dir, err := identity.StateDir()
		var spec identity.Spec
		var made bool
		if err == nil {
			spec, made, err = identity.InDir(dir, time.Now())
		}
		if err != nil {
			return fmt.Errorf("make a signing key: %w (give --key and --cert, or --no-sign)", err)
		}
		if o.key, o.cert = spec.KeyPath, spec.CertPath; made {
			slog.Info("made a signing key and its certificate", "key", o.key, "cert", o.cert)
		}
	}
	id, err := identity.Load(o.key, o.cert, time.Now())
	if err == nil {
		o.current.Store(id)
		o.warnedAt.Store(0)
		o.signer()
	}
	return err
}

// expiryNotice is how long before a certificate's end the warnings start.
const expiryNotice = 30 * day

// signer returns the identity that was loaded last, or nil. Once a day, it
// warns of a certificate that is about to expire.
func (o *signingOptions) signer() *cms.Identity {
	id, now := o.current.Load(), time.Now()
	if id != nil && id.Expiry().Sub(now) < expiryNotice && now.Sub(time.Unix(o.warnedAt.Load(), 0)) >= day {
		o.warnedAt.Store(now.Unix())
		slog.Warn("the certificate expires: files signed after that will not verify", "cert", o.cert, "on", id.Expiry().Format(time.RFC3339))
	}
	return id
}

// ensure loads the identity unless that is done.
func (o *signingOptions) ensure() error {
	if o.current.Load() != nil {
		return nil
	}
	return o.load()
}

// reload loads the identity again, if there is one.
func (o *signingOptions) reload() error {
	if o.current.Load() == nil {
		return nil
	}
	return o.load()
}

// expiry returns zero if nothing is signed.
func (o *signingOptions) expiry() time.Time {
	if id := o.current.Load(); id != nil {
		return id.Expiry()
	}
	return time.Time{}
}
