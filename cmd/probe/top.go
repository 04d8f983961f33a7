package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/query/report"
	"flowprobe/internal/query/top"
)

// topOptions are the flags of `probe top`.
type topOptions struct {
	readOptions
	top report.TopConfig
}

func topCommand() *cobra.Command {
	var o topOptions
	cmd := &cobra.Command{
		Use:   "top PATH... [FILTER]",
		Short: "Summarize flow files: totals, traffic over time and top talkers",
		Example: `  probe top flows
  probe top --by host flows
  probe top --by src --sort distinct:dst flows
  probe top --by src --sort flows flows flags S and not flags A
  probe top --by src/24 --every 5m --from 14:00 --to 14:05 flows
  probe top --every 5m --format csv flows net 192.0.2.0/24`,
		Args: needPaths,
	}
	f := cmd.Flags()
	cmd.RunE = action(func(_ context.Context, paths []string) error {
		if o.top.By != nil && !f.Changed("rows") {
			o.top.Rows *= 2 // a single ranking has room for more rows than the overview's many
		}
		return o.run(paths)
	})
	f.StringSliceVar(&o.top.By, "by", nil, "group by this `LIST` of fields: "+fieldsHelp)
	f.StringSliceVar(&o.top.Show, "show", nil,
		"add this `LIST` of columns: sum:FIELD, mean:FIELD, max:FIELD, min:FIELD or distinct:FIELD")
	f.StringVar(&o.top.Sort, "sort", "octets",
		"rank by `octets|packets|flows`, by sent or received with --by host, or by a column as in --show")
	f.VarP(units.NumberIn(&o.top.Rows, 5), "rows", "n",
		"show `N` rows of each ranking, or all for 0; --by doubles the default")
	f.Var(&o.top.Every, "every",
		"break the traffic down into intervals such as 5m, 1d or 1mo, and show the 95th percentile")
	f.StringVar(&o.top.Format, "format", "table", "print as `table|json|csv`")
	o.registerScale(f)
	o.register(f)
	return cmd
}

// checkFlags checks the flags that only top has, and brings them into their usual form.
func (o *topOptions) checkFlags() error {
	cfg := &o.top
	cfg.Format = printFormat(cfg.Format)
	if cfg.Sort == "bytes" {
		cfg.Sort = "octets"
	}
	if distinct := slices.Compact(slices.Sorted(slices.Values(cfg.By))); len(distinct) < len(cfg.By) {
		return usageError("--by names a field twice")
	}
	return cmp.Or(
		checkChoice("format", cfg.Format, printFormats...),
		checkRange("every", cfg.Every.Length(), 0, 3660*units.Day),
	)
}

// checkQueryFields fails if a query names a field that neither the probe nor the files know.
func (o *topOptions) checkQueryFields(query *top.Query) error {
	var shown, sorted []string
	for _, c := range query.Columns {
		if slices.Contains(query.Show, c.Name) {
			shown = append(shown, c.Field)
		} else if c.Field != "" {
			sorted = append(sorted, c.Field)
		}
	}
	if err := o.checkFields("by", query.By, true); err != nil {
		return err
	}
	if err := o.checkFields("show", shown, true); err != nil {
		return err
	}
	return o.checkFields("sort", sorted, true)
}

func (o *topOptions) run(args []string) error {
	if err := o.checkFlags(); err != nil {
		return err
	}
	paths, err := o.parse(args)
	if err != nil {
		return err
	}
	cfg := &o.top
	cfg.Scaled = o.Scale
	cfg.Width = console.Width(os.Stdout)
	cfg.LogsRange = console.Width(os.Stderr) > 0
	cfg.Zone = o.zone
	cfg.From, cfg.To = o.From, o.To
	query, err := report.NewTop(*cfg)
	if err != nil {
		return usageError(err.Error())
	}
	defer query.Close()
	query.Prepare(&o.Source) // before the files are chosen, since it may widen the time range
	if err := o.chooseFiles(paths); err != nil {
		return err
	}
	defer o.files.Close()
	if err := o.checkQueryFields(query.Query); err != nil {
		return err
	}
	stop := o.showProgress()
	readErr := o.files.ReadInParallel(query.Parts(), query.NewWorker)
	stop()
	if readErr != nil && query.IsEmpty() {
		return readErr
	}
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	err = query.Print(out)
	if _, isOfColumn := errors.AsType[top.ColumnError](err); isOfColumn {
		return usageError(err.Error())
	}
	return o.outcome(err, readErr, out.Flush())
}
