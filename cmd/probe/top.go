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

type topOptions struct {
	readOptions
	top report.TopConfig
}

func topCommand() *cobra.Command {
	var o topOptions
	cmd := &cobra.Command{
		Use:   "top PATH... [FILTER]",
		Short: "Sum up flow files: totals, traffic over time and the biggest talkers",
		Example: `  probe top flows
  probe top --by src --sort flows flows flags S and not flags A
  probe top --by src/24 --every 5m --from 14:00 --to 14:05 flows
  probe top --every 5m --format csv flows net 192.0.2.0/24`,
		Args: needPaths,
	}
	f := cmd.Flags()
	cmd.RunE = action(func(_ context.Context, paths []string) error {
		if o.top.By != nil && !f.Changed("rows") {
			o.top.Rows *= 2
		}
		return o.run(paths)
	})
	f.StringSliceVar(&o.top.By, "by", nil, "add up by this `LIST` of fields: "+shortFields+", or elements")
	f.StringVar(&o.top.Sort, "sort", "octets", "rank by `octets|packets|flows`")
	f.VarP(units.NumberIn(&o.top.Rows, 5), "rows", "n", "show the top `N` of each kind, and 10 with --by; 0 is all")
	f.Var(units.DurationIn(&o.top.Every, 0), "every", "give each such interval its rows, and the 95th percentile")
	f.StringVar(&o.top.Format, "format", "table", "print `table|json|csv`")
	o.registerScale(f)
	o.register(f)
	return cmd
}

func (o *topOptions) run(args []string) error {
	cfg := &o.top
	cfg.Format, cfg.Sort = printFormat(cfg.Format), strings.Replace(cfg.Sort, "bytes", "octets", 1)
	if cfg.Every%time.Second != 0 {
		return usageError("--every takes whole seconds")
	}
	err := cmp.Or(oneOf("format", cfg.Format, printFormats...), oneOf("sort", cfg.Sort, group.MetricNames...), within("every", cfg.Every, 0, 3660*units.Day))
	if len(slices.Compact(slices.Sorted(slices.Values(cfg.By)))) < len(cfg.By) {
		return usageError("--by names a field twice")
	}
	paths, parseErr := o.parse(args)
	if err := cmp.Or(err, parseErr); err != nil {
		return err
	}
	cfg.Scaled, cfg.Width, cfg.Zone, cfg.From, cfg.To = o.Scale, console.Width(os.Stdout), o.zone, o.From, o.To
	top, err := report.NewTop(*cfg)
	if err != nil {
		return usageError("--by: " + err.Error())
	}
	top.Prepare(&o.Source)
	if err := o.choose(paths); err != nil {
		return err
	}
	defer o.batch.Close()
	if err := o.checkFields("by", cfg.By, true); err != nil {
		return err
	}
	stop := o.showProgress()
	err = o.batch.ReadInParallel(top.Parts(), top.NewWorker)
	stop()
	if err != nil && top.IsEmpty() {
		return err
	}
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
	top.Print(out)
	return o.outcome(err, out.Flush())
}
