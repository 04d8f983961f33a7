package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix/text"
)

func signCommand() *cobra.Command {
	var o signingOptions
	cmd := &cobra.Command{
		Use:     "sign [--key FILE --cert FILE] PATH...",
		Short:   "Sign files, or add a signer to those that are signed",
		Example: `  probe sign --key auditor.key --cert auditor.crt flows`,
		Args:    needPaths,
		RunE:    action(func(_ context.Context, paths []string) error { return o.signAll(paths) }),
	}
	o.registerKey(cmd.Flags())
	return cmd
}

func (o *signingOptions) signAll(paths []string) error {
	if err := o.check(); err != nil {
		return err
	}
	files, err := filereader.Expand(paths)
	if err != nil {
		return err
	}
	if err := o.Load(); err != nil {
		return err
	}
	for _, path := range files {
		if signers, failure := filewriter.SignExisting(path, o.Signer()); failure != nil {
			err = errors.Join(err, fmt.Errorf("sign %s: %w", path, failure))
		} else {
			say(os.Stdout, text.Printable(path), ": ", units.Counted(uint64(signers), "signer"))
		}
	}
	return err
}
