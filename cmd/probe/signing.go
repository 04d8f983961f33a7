package main

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/cms"
	"flowprobe/internal/identity"
)

// signingOptions are the flags of the commands that sign files.
type signingOptions struct {
	key, cert string
	noSign    bool
}

func (o *signingOptions) register(f *pflag.FlagSet) {
	f.StringVar(&o.key, "key", "", "sign with the private key in `FILE` (default: one in the state folder)")
	f.StringVar(&o.cert, "cert", "", "the key's certificate `FILE`, with any intermediates")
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

// load returns the identity to sign with, or nil. Without --key it uses the
// one in the state folder, which it makes on first use.
func (o *signingOptions) load() (*cms.Identity, error) {
	if o.noSign {
		return nil, nil
	}
	if o.key == "" {
		dir, err := identity.StateDir()
		var spec identity.Spec
		var made bool
		if err == nil {
			spec, made, err = identity.InDir(dir, time.Now())
		}
		if err != nil {
			return nil, fmt.Errorf("make a signing key: %w (give --key and --cert, or --no-sign)", err)
		}
		if o.key, o.cert = spec.KeyPath, spec.CertPath; made {
			slog.Info("made a signing key and its certificate", "key", o.key, "cert", o.cert)
		}
	}
	return identity.Load(o.key, o.cert, time.Now())
}
