package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/anonymize"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/source"
)

// convertOptions are the flags of `probe convert`.
type convertOptions struct {
	readOptions
	out     convert.Config
	keyFile string // holds the key of --anonymize
	signing signingOptions
}

func convertCommand() *cobra.Command {
	var o convertOptions
	cmd := &cobra.Command{
		Use:   "convert -o FILE PATH... [FILTER]",
		Short: "Merge, filter, split and convert flow files",
		Example: `  probe convert -o day.ipfix.gz flows
  probe convert -o billing.xdr --filter 'net 192.0.2.0/24' flows
  probe convert -o hour.csv --split 1h flows
  probe convert -o day.parquet --split 1d flows
  probe convert -o shared.ipfix --anonymize secret.txt flows
  probe convert -o router.ipfix netflow-capture.pcap`,
		Args: needPaths,
		RunE: action(o.run),
	}
	f := cmd.Flags()
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if f.Changed("anonymize") && o.keyFile == "" { // as when a shell variable is unset
			return usageError("--anonymize needs the name of a key file")
		}
		return nil
	}
	f.StringVarP(&o.out.Path, "output", "o", "",
		"write to `FILE`, in the format of its suffix: .parquet, or .ipfix, .jsonl, .xdr or .csv, "+
			"each of which may be followed by .gz or .bz2")
	f.StringVar(&o.out.Format, "format", "", "write `ipfix|jsonl|xdr|csv|parquet`, whatever the file's suffix")
	f.Var(&o.out.Split, "split",
		"write one file for each period of this length, such as 1h, 1d or 1mo in the zone of --tz, "+
			"with the period's start in its name")
	f.BoolVar(&o.out.Overwrite, "force", false, "overwrite existing files")
	f.StringSliceVar(&o.out.Columns, "fields", nil,
		"write this `LIST` of columns to CSV or Parquet (default: every field of the input)")
	f.StringVar(&o.keyFile, "anonymize", "",
		"anonymize IP addresses by Crypto-PAn with the key in `KEYFILE`, "+
			"and remove MAC addresses, names and unknown fields")
	f.BoolVar(&o.out.Names, "names", false, "write protocols, directions and end reasons as names instead of numbers")
	o.register(f)
	o.signing.register(f)
	f.Lookup("key").Usage = "sign the output with the private key in `FILE` (default: unsigned)"
	return cmd
}

// check validates the flags about the output, and determines its format.
func (o *convertOptions) check() error {
	out := &o.out
	out.Format = cmp.Or(convert.Canonical(out.Format), convert.FormatOf(out.Path))
	switch {
	case out.Path == "":
		return usageError("give -o FILE")
	case isCaptureName(out.Path):
		return refuseCaptureName("-o", out.Path)
	case out.Format == "":
		return usageError("cannot tell a format from the name " + out.Path +
			": end it in .ipfix, .jsonl, .xdr, .csv or .parquet, or give --format")
	case osfile.IsStream(out.Path) && (!out.Split.IsZero() || o.signing.KeyPath != ""):
		return usageError("--split and --key need a file to write to")
	case out.Columns != nil && out.Format != "csv" && out.Format != "parquet":
		return usageError("--fields is for CSV and Parquet")
	case out.Format == "parquet" && filewriter.CompressionOf(out.Path).Suffix() != "":
		return usageError("Parquet has its own compression: end the name in .parquet")
	}
	return cmp.Or(checkChoice("format", out.Format, convert.Formats...), o.signing.check())
}

// loadAnonymizationKey reads the key file of --anonymize, if the flag is given.
func (o *convertOptions) loadAnonymizationKey() error {
	if o.keyFile == "" {
		return nil
	}
	content, err := osfile.ReadSmall(o.keyFile, 1<<12)
	if err == nil {
		o.Anonymize, err = anonymize.ParseKey(content)
	}
	if err != nil {
		return fmt.Errorf("read %s: %w", o.keyFile, err)
	}
	return nil
}

func (o *convertOptions) run(ctx context.Context, paths []string) error {
	if err := o.check(); err != nil {
		return err
	}
	o.files.IsToBeSigned = o.signing.KeyPath != ""
	if err := o.prepare(paths); err != nil {
		return err
	}
	// A signature with the probe's default key attests that the probe metered the flows, so converted files are
	// signed only if --key is given.
	if o.signing.KeyPath != "" {
		if err := o.signing.Load(); err != nil {
			return err
		}
		o.out.Signer = o.signing.Signer()
	}
	defer o.files.Close()
	o.Merge = true
	if o.out.Format == "parquet" { // queries add its counts up, so running totals must not repeat
		o.Totals = new(view.Totals)
	}
	if err := o.loadAnonymizationKey(); err != nil {
		return err
	}
	if err := o.checkFields("fields", o.out.Columns, false); err != nil {
		return err
	}
	o.out.Zone = o.zone
	o.out.Original = o.Original
	o.out.OnLimit = func(err error) { o.OnDamage(o.out.Path, err) }
	o.out.Inputs = append([]string{o.signing.KeyPath, o.signing.CertPath, o.keyFile}, o.inputs...)
	ctx, stop := untilSignal(ctx)
	defer stop()
	// A gap in a chain fails the command, but only after the files that exist have been converted.
	gaps := o.files.TakeGaps()
	read := func(write source.RecordFunc) error { return o.readWithProgress(source.Until(ctx, write)) }
	c, err := convert.All(o.out, o.files.Columns, read)
	if err != nil {
		return errors.Join(err, gaps)
	}
	summaryLine("written", units.Counted(c.Records, "flow record"), " in ", units.Counted(uint64(len(c.Files)), "file"))
	return o.outcome(gaps)
}
