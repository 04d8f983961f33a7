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
	"flowprobe/internal/query/report"
	"flowprobe/internal/query/source"
)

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
	f.StringVar(&o.dump.Format, "format", "table", "print `table|json|csv`")
	f.BoolVar(&o.dump.Options, "all", false, "print options records too")
	f.StringSliceVar(&o.dump.Fields, "fields", nil, "print only this `LIST` of fields: "+shortFields+", or elements")
	f.BoolVar(&o.dump.Names, "names", false, "print names for protocols, directions and end reasons")
	f.StringVar(&o.dump.Sort, "sort", "", "order by a `FIELD`: counts and durations from the greatest, all else from the least")
	f.BoolVar(&o.dump.Reverse, "reverse", false, "turn that order round")
	f.VarP(units.NumberIn(&o.dump.Rows, 0), "rows", "n", "print only the first `N` records")
	o.registerScale(f)
	o.register(f)
	return cmd
}

var printFormats = []string{"table", "json", "csv"}

func printFormat(typed string) string {
	return strings.Replace(convert.Canonical(typed), "jsonl", "json", 1)
}

func (o *dumpOptions) run(paths []string) error {
	cfg := &o.dump
	cfg.Format = printFormat(cfg.Format)
	if cfg.Reverse && cfg.Sort == "" {
		return usageError("--reverse goes with --sort")
	}
	if err := cmp.Or(oneOf("format", cfg.Format, printFormats...), o.prepare(paths)); err != nil {
		return err
	}
	defer o.batch.Close()
	if err := cmp.Or(o.checkFields("fields", cfg.Fields, false), o.checkFields("sort", slices.Collect(strings.FieldsSeq(cfg.Sort)), true)); err != nil {
		return err
	}
	if cfg.Format == "csv" && cfg.Fields == nil {
		columns, err := o.batch.Columns(cfg.Options)
		if err != nil {
			return err
		}
		cfg.Fields = source.Keys(columns)
	}
	cfg.Width, cfg.Zone, cfg.Scale = console.Width(os.Stdout), o.zone, o.Scale
	dump, err := report.NewDump(os.Stdout, *cfg)
	if err != nil {
		return err
	}
	if err = o.batch.ReadInParallel(view.All, dump.NewWorker); errors.Is(err, report.ErrEnough) {
		err = o.batch.Failures()
	}
	return o.outcome(err, dump.Flush())
}
