package main

import (
	"bufio"
	"cmp"
	"context"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/query/group"
	"flowprobe/internal/query/report"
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
	f.StringVar(&o.top.Sort, "sort", "octets", "rank by `octets|packets|flows`")
	f.VarP(units.NumberIn(&o.top.Rows, 5), "rows", "n",
		"show `N` rows of each ranking, or all for 0; --by doubles the default")
	f.Var(units.DurationIn(&o.top.Every, 0), "every",
		"break the traffic down into intervals of this length, and show the 95th percentile")
	f.StringVar(&o.top.Format, "format", "table", "print as `table|json|csv`")
	o.registerScale(f)
	o.register(f)
	return cmd
}

func (o *topOptions) run(args []string) error {
	cfg := &o.top
	cfg.Format = printFormat(cfg.Format)
	cfg.Sort = strings.Replace(cfg.Sort, "bytes", "octets", 1)
	if cfg.Every%time.Second != 0 {
		return usageError("--every takes whole seconds")
	}
	err := cmp.Or(
		checkChoice("format", cfg.Format, printFormats...),
		checkChoice("sort", cfg.Sort, group.MetricNames...),
		checkRange("every", cfg.Every, 0, 3660*units.Day),
	)
	distinct := slices.Compact(slices.Sorted(slices.Values(cfg.By)))
	if len(distinct) < len(cfg.By) {
		return usageError("--by names a field twice")
	}
	paths, parseErr := o.parse(args)
	if err := cmp.Or(err, parseErr); err != nil {
		return err
	}
	cfg.Scaled = o.Scale
	cfg.Width = console.Width(os.Stdout)
	cfg.Zone = o.zone
	cfg.From, cfg.To = o.From, o.To
	top, err := report.NewTop(*cfg)
	if err != nil {
		return usageError("--by: " + err.Error())
	}
	top.Prepare(&o.Source) // before the files are chosen, since it may widen the time range
	if err := o.chooseFiles(paths); err != nil {
		return err
	}
	defer o.files.Close()
	if err := o.checkFields("by", cfg.By, true); err != nil {
		return err
	}
	stop := o.showProgress()
	err = o.files.ReadInParallel(top.Parts(), top.NewWorker)
	stop()
	if err != nil && top.IsEmpty() {
		return err
	}
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	top.Print(out)
	return o.outcome(err, out.Flush())
}
