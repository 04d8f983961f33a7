package main

import (
	"bufio"
	"cmp"
	"context"
	"os"
	"runtime"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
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
		manual.Write(out, cmd.Root(), fieldsTopic())
		return out.Flush()
	})
	return cmd
}

// helpWidth returns the number of columns that help may take.
func helpWidth() int {
	const defaultWidth, maxWidth = 80, 100
	return min(cmp.Or(console.Width(os.Stdout), defaultWidth), maxWidth)
}

// topicCommand returns the command that makes `probe help NAME` print a topic.
func topicCommand(topic *manual.Topic) *cobra.Command {
	cmd := &cobra.Command{Use: topic.Name, Short: topic.Short}
	cmd.SetHelpFunc(func(*cobra.Command, []string) { _, _ = os.Stdout.WriteString(topic.Help(helpWidth())) })
	return cmd
}
