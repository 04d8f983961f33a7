package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"flowprobe/internal/capture"
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/cli/escape"
)

func checkCommand() *cobra.Command {
	var o liveOptions
	cmd := &cobra.Command{
		Use:   "check -i IFACE",
		Short: "Check that an interface is ready for capture",
		Example: `  probe check -i eth1
  probe check -i eth1 --capture ebpf`,
		Args: cobra.NoArgs,
		RunE: action(func(context.Context, []string) error { return o.printReadiness() }),
	}
	o.registerPorts(cmd.Flags())
	return cmd
}

// printReadiness prints what capture.Check finds about the interfaces, with the remedies. It returns errFailed if
// any finding is a problem.
func (o *liveOptions) printReadiness() (err error) {
	if len(o.ports) == 0 {
		return usageError("give -i IFACE")
	}
	if err := o.checkPorts(); err != nil {
		return err
	}
	for _, checked := range capture.Check(o.Ports, o.EBPF) {
		tell(os.Stdout, checked.Title)
		for _, f := range checked.Findings {
			tell(os.Stdout, fmt.Sprintf("  %-8v %-13s %s", f.Level, f.Topic, f.State))
			if f.Remedy != "" {
				// A remedy may be a command to paste, so it is not wrapped.
				say(os.Stdout, fmt.Sprintf("%25s%s", "-> ", escape.Printable(f.Remedy)))
			}
			if f.Level == nic.Problem {
				err = errFailed
			}
		}
	}
	return err
}
