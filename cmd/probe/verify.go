package main

import (
	"context"
	"os"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/filereader"
	"flowprobe/internal/identity"
	"flowprobe/internal/ipfixtext"
)

type verifyOptions struct {
	ca string
}

func verifyCommand() *cobra.Command {
	var o verifyOptions
	cmd := &cobra.Command{
		Use:     "verify --ca FILE PATH...",
		Short:   "Check the signatures of flow files",
		Example: `  probe verify --ca probe.crt flows`,
		Args:    needPaths,
		RunE:    action(func(_ context.Context, paths []string) error { return o.run(paths) }),
	}
	cmd.Flags().StringVar(&o.ca, "ca", "", "trust the certificates in `FILE`")
	return cmd
}

func (o *verifyOptions) run(paths []string) error {
	if o.ca == "" {
		return usageError("give --ca FILE: only the certificates that it holds are trusted")
	}
	anchors, err := identity.LoadCertificates(o.ca)
	if err != nil {
		return err
	}
	files, err := filereader.Expand(paths)
	for _, path := range files {
		if v, cause := filereader.Verify(path, anchors, time.Now()); cause != nil {
			say(os.Stdout, "FAILED  ", path, ": ", cause.Error())
			err = errFailed
		} else {
			say(os.Stdout, "ok      ", path, ": signed by ", ipfixtext.Printable(v.Certificate.Subject.String()))
		}
	}
	return err
}

func needPaths(_ *cobra.Command, paths []string) error {
	if len(paths) == 0 {
		return usageError("give at least one file or folder")
	}
	return nil
}
