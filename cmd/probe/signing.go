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
	f.StringVar(&o.KeyPath, "key", "", "sign with the private key in `FILE` (default: one in the state folder)")
	f.StringVar(&o.CertPath, "cert", "", "the key's certificate `FILE`, with any intermediates")
}

func (o *signingOptions) register(f *pflag.FlagSet) {
	o.registerKey(f)
	f.BoolVar(&o.Unsigned, "no-sign", false, "leave files unsigned")
}

func (o *signingOptions) check() error {
	switch {
	case o.Unsigned && o.KeyPath+o.CertPath != "":
		return usageError("--no-sign takes no --key or --cert")
	case (o.KeyPath == "") != (o.CertPath == ""):
		return usageError("--key and --cert go together")
	}
	return nil
}
