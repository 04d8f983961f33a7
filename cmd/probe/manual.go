package main

import (
	"bufio"
	"context"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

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
		writeManual(out, cmd.Root())
		return out.Flush()
	})
	return cmd
}

var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`).Replace

func writeManual(out *bufio.Writer, root *cobra.Command) {
	flags := func(set *pflag.FlagSet) {
		set.VisitAll(func(f *pflag.Flag) {
			value, usage := pflag.UnquoteUsage(f)
			if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, f.DefValue) {
				usage += " (default " + f.DefValue + ")"
			}
			names := strings.TrimPrefix("-"+f.Shorthand+", --"+f.Name, "-, ")
			say(out, ".TP\n\\fB", roff(names), `\fR \fI`, roff(value), "\\fR\n", roff(usage))
		})
	}
	say(out, `.TH PROBE 1 "" "flowprobe `, roff(version.String()), "\"\n.SH NAME\nprobe \\- ", roff(root.Short),
		"\n.SH SYNOPSIS\n.B probe\n.I command\n.RI [ flags ]\n.SH DESCRIPTION\n", roff(root.Long), "\n.SH OPTIONS")
	flags(root.PersistentFlags())
	say(out, ".SH COMMANDS")
	for _, cmd := range root.Commands() {
		if cmd.Example != "" {
			say(out, `.SS "probe `, roff(cmd.Use), "\"\n", roff(cmd.Short), ".\n.PP\n.nf\n", roff(cmd.Example), "\n.fi")
			flags(cmd.LocalNonPersistentFlags())
		}
	}
	say(out, ".SH FILES\n.TP\n/etc/flowprobe/probe.yaml\nThe service's configuration.\n.TP\n/var/lib/flowprobe\nIts key, certificate and flow files.",
		"\n.TP\n/usr/share/doc/flowprobe\nThe full manual.")
}
