package main

import (
	"bufio"
	"cmp"
	"context"
	"os"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/report"
)

func topCommand() *cobra.Command {
	var o readOptions
	var top report.Top
	cmd := &cobra.Command{
		Use:   "top PATH... [FILTER]",
		Short: "Sum up flow files: totals, traffic over time and the biggest talkers",
		Example: `  probe top flows
  probe top -n 20 --filter 'not net 10.0.0.0/8' flows
  probe top --from '1h ago' flows port 53`,
		Args: needPaths,
		RunE: action(func(_ context.Context, paths []string) error {
			if err := cmp.Or(within("rows", top.Rows, 1, 10000), o.prepare(paths)); err != nil {
				return err
			}
			read := false
			err := o.readWithProgress(func(r *ipfix.Record, viewOf view.Lazy) error {
				read = true
				if !r.Template.IsOptions() {
					top.Add(viewOf())
				}
				return nil
			})
			if err != nil && !read {
				return err
			}
			out := bufio.NewWriter(os.Stdout)
			top.Width, top.Zone = console.Width(os.Stdout), o.zone
			top.Print(out)
			return o.outcome(err, out.Flush())
		}),
	}
	cmd.Flags().VarP(units.NumberIn(&top.Rows, 5), "rows", "n", "show the top `N` of each kind")
	o.register(cmd.Flags())
	return cmd
}
