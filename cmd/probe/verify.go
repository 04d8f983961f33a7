package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"os"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/cli/console"
	"flowprobe/internal/filereader"
	"flowprobe/internal/signing/identity"
)

type verifyOptions struct {
	audit.Options
	ca     []string
	format string
}

func verifyCommand() *cobra.Command {
	var o verifyOptions
	cmd := &cobra.Command{
		Use:   "verify --ca FILE PATH...",
		Short: "Check signatures, checksums and the chain of flow files",
		Example: `  probe verify --ca probe.crt flows
  probe verify --ca root.crt --first 1 --last 288:9f2c...e1 --format json flows`,
		Args: needPaths,
		RunE: action(func(_ context.Context, paths []string) error { return o.run(paths) }),
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringArrayVar(&o.ca, "ca", nil, "trust the certificates in `FILE` (repeatable)")
	f.Var(&o.First, "first", "demand the chain from this link on: POSITION:SHA256, or one of the two")
	f.Var(&o.Last, "last", "demand the chain up to this link")
	f.StringVar(&o.format, "format", "text", "print `text|json`")
	return cmd
}

func needPaths(_ *cobra.Command, paths []string) error {
	if len(paths) == 0 {
		return usageError("give at least one file or folder")
	}
	return nil
}

func (o *verifyOptions) run(paths []string) (err error) {
	if len(o.ca) == 0 {
		return usageError("give --ca FILE: only the certificates that it holds are trusted")
	}
	if err := oneOf("format", o.format, "text", "json"); err != nil {
		return err
	}
	if o.Anchors, err = identity.LoadAnchors(o.ca); err != nil {
		return err
	}
	o.Now = time.Now()
	files, _ := filereader.Expand(paths) // the audit reports any error
	stop := showProgress(files, o.BytesRead.Load)
	report, err := audit.Run(paths, &o.Options)
	stop()
	if err != nil {
		return err
	}
	out := bufio.NewWriter(os.Stdout)
	if o.format == "json" {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(report)
	} else {
		report.Print(out, &o.Options, func(colour int, verdict string) string { return console.Paint(os.Stdout, colour, verdict) })
	}
	err = cmp.Or(err, out.Flush())
	if err == nil && !report.OK {
		return errFailed
	}
	return err
}
