package main

import (
	"bufio"
	"context"
	"os"
	"runtime"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/manual"
	"flowprobe/internal/host/version"
)

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Tell which build this is",
		Example: "  probe version",
		Args:    cobra.NoArgs,
		Run:     func(*cobra.Command, []string) { say(os.Stdout, "probe ", build()) },
	}
}

func build() string {
	return version.String() + " (" + runtime.Version() + ", " + runtime.GOOS + "/" + runtime.GOARCH + ")"
}

// manualCommand writes the manual page from the commands' own help.
func manualCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "manual", Hidden: true, Args: cobra.NoArgs}
	cmd.RunE = action(func(context.Context, []string) error {
		out := bufio.NewWriter(os.Stdout)
		manual.Write(out, cmd.Root())
		return out.Flush()
	})
	return cmd
}
