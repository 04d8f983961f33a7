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
		Use:     "sign [--key FILE --cert FILE] [--ca FILE] PATH...",
		Short:   "Sign flow files, or add another signature to signed files",
		Example: `  probe sign --key auditor.key --cert auditor.crt --ca probe.crt flows`,
		Args:    needPaths,
		RunE:    action(func(_ context.Context, paths []string) error { return o.run(paths) }),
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
	return audit.Sign(paths, o.Signer(), anchors, func(path string, signers int) {
		tell(os.Stdout, path, ": ", units.Counted(uint64(signers), "signer"))
	})
}
