package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/query/report"
)

// dumpOptions are the flags of `probe dump`.
type dumpOptions struct {
	readOptions
	dump report.DumpConfig
}

func dumpCommand() *cobra.Command {
	var o dumpOptions
	cmd := &cobra.Command{
		Use:   "dump PATH... [FILTER]",
		Short: "Print the records of flow files",
		Example: `  probe dump flows
  probe dump --from '1h ago' flows tcp port 443
  probe dump --tz --from 2026-01-31T12:00 --to 2026-01-31T13:00 flows
  probe dump --sort octets -n 20 flows 'duration > 5m'
  probe dump --format csv --fields start,src,dst,octets,minimumTTL flows.ipfix`,
		Args: needPaths,
		RunE: action(func(_ context.Context, paths []string) error { return o.run(paths) }),
	}
	f := cmd.Flags()
	f.StringVar(&o.dump.Format, "format", "table", "print as `table|json|csv`")
	f.BoolVar(&o.dump.Options, "all", false, "print options records too")
	f.StringSliceVar(&o.dump.Fields, "fields", nil, "print only this `LIST` of fields: "+fieldsHelp)
	f.BoolVar(&o.dump.Names, "names", false, "print protocols, directions and end reasons as names instead of numbers")
	f.StringVar(&o.dump.Sort, "sort", "",
		"sort by `FIELD`: counts and durations in descending order, other fields in ascending order")
	f.BoolVar(&o.dump.Reverse, "reverse", false, "reverse the order of --sort")
	f.VarP(units.NumberIn(&o.dump.Rows, 0), "rows", "n", "print only the first `N` records")
	o.registerScale(f)
	o.Sampling.OnUnknown = warnOfUnknownRate
	o.register(f)
	return cmd
}

// printFormats are the values of --format for dump and top.
var printFormats = []string{"table", "json", "csv"}

// printFormat returns the name that printFormats has for a format as it was typed, such as json for JSONL.
func printFormat(typed string) string {
	return strings.Replace(convert.Canonical(typed), "jsonl", "json", 1)
}

func (o *dumpOptions) run(paths []string) error {
	cfg := &o.dump
	cfg.Format = printFormat(cfg.Format)
	if cfg.Reverse && cfg.Sort == "" {
		return usageError("--reverse needs --sort")
	}
	if err := cmp.Or(checkChoice("format", cfg.Format, printFormats...), o.prepare(paths)); err != nil {
		return err
	}
	defer o.files.Close()
	fieldsErr := o.checkFields("fields", cfg.Fields, false)
	sortErr := o.checkFields("sort", slices.Collect(strings.FieldsSeq(cfg.Sort)), true) // nil without --sort
	if err := cmp.Or(fieldsErr, sortErr); err != nil {
		return err
	}
	if cfg.Format == "csv" && cfg.Fields == nil {
		columns, err := o.files.Columns(cfg.Options)
		if err != nil {
			return err
		}
		cfg.Fields = discover.Keys(columns)
	}
	cfg.Width = console.Width(os.Stdout)
	cfg.Zone = o.zone
	cfg.Scale = o.Scale
	dump, err := report.NewDump(os.Stdout, *cfg)
	if err != nil {
		return err
	}
	if err = o.files.ReadInParallel(view.All, dump.NewWorker); errors.Is(err, report.ErrEnough) {
		err = o.files.Failures()
	}
	return o.outcome(err, dump.Flush())
}
