package main

import (
	"github.com/spf13/pflag"

	"flowprobe/internal/signing/identity"
)

// signingOptions are the flags of the commands that sign files.
type signingOptions struct {
	identity.Holder
}

func (o *signingOptions) registerKey(f *pflag.FlagSet) {
	f.StringVar(&o.KeyPath, "key", "", "sign with the private key in `FILE` (default: a key in the state directory)")
	f.StringVar(&o.CertPath, "cert", "", "read the key's certificate, and any intermediates, from `FILE`")
}

func (o *signingOptions) register(f *pflag.FlagSet) {
	o.registerKey(f)
	f.BoolVar(&o.Unsigned, "no-sign", false, "leave files unsigned")
}

func (o *signingOptions) check() error {
	switch {
	case o.Unsigned && o.KeyPath+o.CertPath != "":
		return usageError("--no-sign cannot be combined with --key or --cert")
	case (o.KeyPath == "") != (o.CertPath == ""):
		return usageError("--key and --cert go together")
	}
	return nil
}
