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
	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/signing/identity"
)

// verifyOptions are the flags of `probe verify`.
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
	}
	f := cmd.Flags()
	cmd.RunE = action(func(_ context.Context, paths []string) error {
		if f.Changed("max-token-wait") && len(o.tsaCA) == 0 {
			return usageError("--max-token-wait needs --tsa-ca")
		}
		return o.run(paths)
	})
	f.SortFlags = false
	f.StringArrayVar(&o.ca, "ca", nil, "trust the certificates in `FILE` (repeatable)")
	f.Var(&o.First, "first",
		"require an unbroken chain from this chain link on, given as POSITION:SHA256 or either part (repeatable)")
	f.Var(&o.Last, "last", "require an unbroken chain up to this chain link (repeatable)")
	f.StringArrayVar(&o.logs, "links", nil,
		"require every chain link that the probe's log `FILE` mentions; - is standard input (repeatable)")
	f.StringArrayVar(&o.tsaCA, "tsa-ca", nil, "check time-stamp tokens against the certificates in `FILE` (repeatable)")
	f.Var(units.DurationIn(&o.MaxTokenWait, audit.DefaultMaxTokenWait), "max-token-wait",
		"with --tsa-ca, fail files that no token covers after this time, and warn of tokens that came later")
	f.BoolVarP(&o.quiet, "quiet", "q", false, "print only the problems and warnings")
	f.StringVar(&o.format, "format", "text", "print as `text|json`")
	return cmd
}

// prepare validates the flags, and loads the certificates and logs that they name.
func (o *verifyOptions) prepare() (err error) {
	if len(o.ca) == 0 {
		return usageError("give --ca FILE: only the certificates that it holds are trusted")
	}
	if o.MaxTokenWait == 0 {
		return usageError("--max-token-wait must be more than 0, since every token takes some time")
	}
	if err := checkChoice("format", o.format, "text", "json"); err != nil {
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
	o.HoldsRecords = fileset.HoldsRecords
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

// filesIn lists the flow files under paths, for the progress bar.
func filesIn(paths []string) []string {
	listing, err := filereader.List(paths)
	if err != nil {
		return nil // the audit reports the error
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
