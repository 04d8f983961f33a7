// Package manual lays out the commands' help, for a terminal and as the manual page.
package manual

import (
	"bufio"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flowprobe/internal/host/version"
)

var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`).Replace

// Write writes the page for a program's commands. Write errors stay with out.
func Write(out *bufio.Writer, root *cobra.Command) {
	say := func(parts ...string) { _, _ = out.WriteString(strings.Join(parts, "") + "\n") }
	flags := func(set *pflag.FlagSet) {
		set.VisitAll(func(f *pflag.Flag) {
			names, value, usage := describe(f)
			say(".TP\n\\fB", roff(names), `\fR \fI`, roff(value), "\\fR\n", roff(usage))
		})
	}
	say(`.TH PROBE 1 "" "flowprobe `, roff(version.String()), "\"\n.SH NAME\nprobe \\- ", roff(root.Short),
		"\n.SH SYNOPSIS\n.B probe\n.I command\n.RI [ flags ]\n.SH DESCRIPTION\n", roff(root.Long), "\n.SH OPTIONS")
	flags(root.PersistentFlags())
	say(".SH COMMANDS")
	for _, cmd := range root.Commands() {
		if cmd.Example != "" {
			say(`.SS "probe `, roff(cmd.Use), "\"\n", roff(cmd.Short), ".\n.PP\n.nf\n", roff(cmd.Example), "\n.fi")
			flags(cmd.LocalNonPersistentFlags())
		}
	}
	say(".SH FILES\n.TP\n/etc/flowprobe/probe.yaml\nThe service's configuration.\n.TP\n/var/lib/flowprobe\nIts key, certificate and flow files.",
		"\n.TP\n/usr/share/doc/flowprobe\nThe full manual.")
}
