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
		Short:   "Print the version",
		Example: "  probe version",
		Args:    cobra.NoArgs,
		Run:     func(*cobra.Command, []string) { say(os.Stdout, "probe ", buildDescription()) },
	}
}

// buildDescription returns the probe's version, with the Go version and the platform.
func buildDescription() string {
	return version.String() + " (" + runtime.Version() + ", " + runtime.GOOS + "/" + runtime.GOARCH + ")"
}

// manualCommand returns the hidden command that prints the manual page, which it generates from the commands' help.
func manualCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "manual", Hidden: true, Args: cobra.NoArgs}
	cmd.RunE = action(func(context.Context, []string) error {
		out := bufio.NewWriter(os.Stdout)
		manual.Write(out, cmd.Root())
		return out.Flush()
	})
	return cmd
}
