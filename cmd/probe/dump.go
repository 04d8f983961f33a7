package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"runtime/debug"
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
	dump    report.DumpConfig
	follows bool
}

func dumpCommand() *cobra.Command {
	var o dumpOptions
	cmd := &cobra.Command{
		Use:   "dump PATH... [FILTER]",
		Short: "Print the records of flow files",
		Example: `  probe dump flows
  probe dump --from '1h ago' flows tcp port 443
  probe dump --follow flows host 192.0.2.10
  probe dump --tz --from 2026-01-31T12:00 --to 2026-01-31T13:00 flows
  probe dump --sort octets -n 20 flows 'duration > 5m'
  probe dump --format csv --fields start,src,dst,octets,minimumTTL flows.ipfix`,
		Args: needPaths,
		RunE: action(o.run),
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
	f.BoolVarP(&o.follows, "follow", "f", false,
		"print the last 10 flows, or all since --from, and then each flow as it reaches a directory or a file")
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

func (o *dumpOptions) run(ctx context.Context, args []string) error {
	cfg := &o.dump
	cfg.Format = printFormat(cfg.Format)
	if cfg.Reverse && cfg.Sort == "" {
		return usageError("--reverse needs --sort")
	}
	if err := checkChoice("format", cfg.Format, printFormats...); err != nil {
		return err
	}
	if cfg.Sort != "" {
		debug.SetMemoryLimit(min(debug.SetMemoryLimit(-1), report.SortHeapLimit)) // a lower GOMEMLIMIT stays
	}
	if o.follows {
		return o.runFollowing(ctx, args)
	}
	paths, err := o.parse(args)
	if err != nil {
		return err
	}
	defer o.files.Close()
	return o.print(paths)
}

// print prints the records that paths have now, and those of pipes as they come.
func (o *dumpOptions) print(paths []string) error {
	cfg := &o.dump
	if err := o.chooseFiles(paths); err != nil {
		return err
	}
	o.files.PreviewToPause = cfg.Sort == ""
	if err := o.checkDumpFields(); err != nil {
		return err
	}
	if cfg.Format == "csv" && cfg.Fields == nil {
		columns, err := o.files.Columns(cfg.Options)
		if err != nil {
			return err
		}
		cfg.Fields = discover.Keys(columns)
		cfg.IsLive = o.files.HasPausedPipe()
	}
	dump, err := o.newDump()
	if err != nil {
		return err
	}
	o.OnPause = dump.Pause
	if cfg.IsLive {
		err = o.files.Read(dump.WriteWithNewColumns())
	} else {
		err = o.files.ReadInParallel(view.All, dump.NewWorker)
	}
	if errors.Is(err, report.ErrEnough) {
		err = o.files.Failures()
	}
	return o.outcome(err, dump.Flush())
}

// checkDumpFields checks the names in --fields and --sort.
func (o *dumpOptions) checkDumpFields() error {
	err := o.checkFields("fields", o.dump.Fields, false)
	if err != nil && o.files.HasPausedPipe() { // the rest of the pipe may define the names
		o.files.PreviewToPause = false
		err = o.checkFields("fields", o.dump.Fields, false)
	}
	sortFields := slices.Collect(strings.FieldsSeq(o.dump.Sort)) // nil without --sort
	return cmp.Or(err, o.checkFields("sort", sortFields, true))
}

func (o *dumpOptions) newDump() (*report.Dump, error) {
	o.dump.Width = console.Width(os.Stdout)
	o.dump.Zone = o.zone
	o.dump.Scale = o.Scale
	return report.NewDump(os.Stdout, o.dump)
}
