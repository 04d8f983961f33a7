// Package manual lays out the commands' help, for a terminal and as the manual page.
package manual

import (
	"bufio"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flowprobe/internal/host/version"
)

// roff escapes text for the manual page.
var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`).Replace

// Write writes the manual page, in roff, for root, those of its commands that have examples, and the topics. The
// caller flushes out, and gets any write error then.
func Write(out *bufio.Writer, root *cobra.Command, topics ...*Topic) {
	writeLine := func(parts ...string) { _, _ = out.WriteString(strings.Join(parts, "") + "\n") }
	flags := func(set *pflag.FlagSet) {
		set.VisitAll(func(f *pflag.Flag) {
			names, value, usage := describe(f)
			writeLine(".TP\n\\fB", roff(names), `\fR \fI`, roff(value), "\\fR\n", roff(usage))
		})
	}
	writeLine(`.TH PROBE 1 "" "flowprobe `, roff(version.String()), `"`)
	writeLine(".SH NAME\nprobe \\- ", roff(root.Short))
	writeLine(".SH SYNOPSIS\n.B probe\n.I command\n.RI [ flags ]")
	writeLine(".SH DESCRIPTION\n", roff(root.Long))
	writeLine(".SH OPTIONS")
	flags(root.PersistentFlags())
	writeLine(".SH COMMANDS")
	for _, cmd := range root.Commands() {
		if cmd.Example != "" {
			writeLine(`.SS "probe `, roff(cmd.Use), `"`)
			writeLine(roff(cmd.Short), ".")
			writeLine(".PP\n.nf\n", roff(cmd.Example), "\n.fi")
			flags(cmd.LocalNonPersistentFlags())
		}
	}
	for _, topic := range topics {
		writeLine(topic.section())
	}
	writeLine(".SH FILES")
	writeLine(".TP\n/etc/flowprobe/probe.yaml\nThe service's configuration.")
	writeLine(".TP\n/var/lib/flowprobe\nIts key, certificate and flow files.")
	writeLine(".TP\n/usr/share/doc/flowprobe\nThe full manual.")
}
