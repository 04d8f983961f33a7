package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/report"
)

func topCommand() *cobra.Command {
	var o readOptions
	var top report.Top
	cmd := &cobra.Command{
		Use:   "top PATH...",
		Short: "Sum up flow files: totals, traffic over time and the biggest talkers",
		Example: `  probe top flows
  probe top -n 20 --filter 'not net 10.0.0.0/8' flows`,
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
			top.Width = console.Width(os.Stdout)
			top.Print(out)
			if o.Sampling > 1 {
				say(out, fmt.Sprintf("\nThe input is sampled, at up to 1 in %d. These figures are not scaled.", o.Sampling))
			}
			return o.outcome(err, out.Flush())
		}),
	}
	cmd.Flags().IntVarP(&top.Rows, "rows", "n", 5, "show the top `N` of each kind")
	o.register(cmd.Flags())
	return cmd
}
