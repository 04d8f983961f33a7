package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/signing/identity"
)

// signOptions are the flags of `probe sign`.
type signOptions struct {
	signingOptions
	ca []string
}

func signCommand() *cobra.Command {
	var o signOptions
	cmd := &cobra.Command{
		Use:   "sign [--key FILE --cert FILE] [--ca FILE] PATH...",
		Short: "Sign flow files, or add another signature to signed files",
		Example: `  probe sign --key auditor.key --cert auditor.crt --ca probe.crt flows
  probe sign flows/flows-20260131T135500Z-0000000002.ipfix.812.part.rest   # vouch for a quarantined file`,
		Args: needPaths,
		RunE: action(func(_ context.Context, paths []string) error { return o.run(paths) }),
	}
	o.registerKey(cmd.Flags())
	cmd.Flags().StringArrayVar(&o.ca, "ca", nil, "sign only files that the certificates in `FILE` verify (repeatable)")
	return cmd
}

func (o *signOptions) run(paths []string) error {
	if err := o.check(); err != nil {
		return err
	}
	anchors, err := identity.LoadAnchors(o.ca)
	if err != nil {
		return err
	}
	if err := o.Load(); err != nil {
		return err
	}
	return audit.Sign(paths, o.Signer(), anchors, func(f *audit.File, signers int) {
		line := f.Path + ": " + units.Counted(uint64(signers), "signer")
		if f.Vouched != nil {
			line += "; vouched for " + f.Vouched.String()
		}
		tell(os.Stdout, line)
	})
}
