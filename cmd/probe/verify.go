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
	ca, tsaCA, logs []string
	quiet           bool
	format          string
}

func verifyCommand() *cobra.Command {
	var o verifyOptions
	cmd := &cobra.Command{
		Use:   "verify --ca FILE PATH...",
		Short: "Check signatures, checksums and the chain of flow files",
		Example: `  probe verify --ca probe.crt flows
  journalctl -u flowprobe | probe verify --ca probe.crt --links - --quiet flows
  probe verify --ca root.crt --first 1 --last 288:9f2c...e1 --format json flows`,
		Args: needPaths,
		RunE: action(func(_ context.Context, paths []string) error { return o.run(paths) }),
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringArrayVar(&o.ca, "ca", nil, "trust the certificates in `FILE` (repeatable)")
	f.Var(&o.First, "first", "demand the chain from this link on: POSITION:SHA256, or one of the two (repeatable)")
	f.Var(&o.Last, "last", "demand the chain up to this link (repeatable)")
	f.StringArrayVar(&o.logs, "links", nil, "demand every link in the probe's log `FILE`; - is standard input (repeatable)")
	f.StringArrayVar(&o.tsaCA, "tsa-ca", nil, "check time-stamp tokens against the certificates in `FILE` (repeatable)")
	f.BoolVarP(&o.quiet, "quiet", "q", false, "print only the problems")
	f.StringVar(&o.format, "format", "text", "print `text|json`")
	return cmd
}

func needPaths(_ *cobra.Command, paths []string) error {
	if len(paths) == 0 {
		return usageError("give at least one file or folder")
	}
	return nil
}

func (o *verifyOptions) prepare() (err error) {
	if len(o.ca) == 0 {
		return usageError("give --ca FILE: only the certificates that it holds are trusted")
	}
	if err := oneOf("format", o.format, "text", "json"); err != nil {
		return err
	}
	if o.Anchors, err = identity.LoadAnchors(o.ca); err != nil {
		return err
	}
	if o.Authorities, err = identity.LoadAnchors(o.tsaCA); err != nil {
		return err
	}
	for _, path := range o.logs {
		links, err := audit.ReadLog(path)
		if err != nil {
			return err
		}
		o.Logged = append(o.Logged, links...)
	}
	o.Now = time.Now()
	return nil
}

func (o *verifyOptions) run(paths []string) error {
	if err := o.prepare(); err != nil {
		return err
	}
	stop := showProgress(func() []string { return filesIn(paths) }, o.BytesRead.Load)
	report, err := audit.Run(paths, &o.Options)
	stop()
	if err != nil {
		return err
	}
	err = o.print(report)
	if err == nil && !report.OK {
		return errFailed
	}
	return err
}

func filesIn(paths []string) []string {
	listing, err := filereader.List(paths)
	if err != nil {
		return nil // the audit reports it
	}
	return listing.Files
}

func (o *verifyOptions) print(report *audit.Report) (err error) {
	out := bufio.NewWriter(console.Fitted(os.Stdout))
	paint := func(colour int, verdict string) string { return console.Paint(os.Stdout, colour, verdict) }
	switch {
	case o.format == "json":
		if o.quiet {
			report.Files = report.Problems()
		}
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(report)
	case o.quiet:
		report.PrintProblems(out, "", paint)
	default:
		report.Print(out, &o.Options, paint)
	}
	return cmp.Or(err, out.Flush())
}
