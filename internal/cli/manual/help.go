package manual

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flowprobe/internal/cli/console"
)

// describe returns a flag's names, the name of its value, and what it does.
func describe(f *pflag.Flag) (names, value, usage string) {
	value, usage = pflag.UnquoteUsage(f)
	if f.Value.Type() == "bool" {
		value = ""
	}
	if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, f.DefValue) {
		usage += " (default " + f.DefValue + ")"
	}
	return strings.TrimPrefix("-"+f.Shorthand+", --"+f.Name, "-, "), value, usage
}

// nameColumn is where the text starts in a list of commands or terms.
const nameColumn = 14

// appendEntry appends a name, and its text from a column on. A long name gets a line of its own.
func appendEntry(lines []string, name, text string, column, width int) []string {
	if len(name)+2 > column {
		lines = append(lines, name)
		name = ""
	}
	wrapped := console.Wrap(strings.Repeat(" ", column)+text, width, column)
	return append(lines, name+wrapped[len(name):]) // the name replaces the start of the indent
}

// Help returns a command's help, in lines of at most that width.
func Help(cmd *cobra.Command, width int) string {
	var lines []string
	entry := func(name, text string, column int) { lines = appendEntry(lines, name, text, column, width) }
	flags := func(title string, set *pflag.FlagSet) {
		if set.HasAvailableFlags() {
			lines = append(lines, "", title)
		}
		set.VisitAll(func(f *pflag.Flag) {
			names, value, usage := describe(f)
			if f.Shorthand == "" {
				names = "    " + names
			}
			entry(strings.TrimRight("  "+names+" "+value, " "), usage, min(26, width/3))
		})
	}
	for line := range strings.SplitSeq(strings.TrimSpace(cmp.Or(cmd.Long, cmd.Short)), "\n") {
		lines = append(lines, console.Wrap(strings.ReplaceAll(line, "\t", "  "), width, 0))
	}
	use := cmd.UseLine()
	if cmd.HasAvailableSubCommands() {
		use = cmd.CommandPath() + " COMMAND [flags]"
	}
	lines = append(lines, "", "Usage:", console.Wrap("  "+use, width, 6))
	if cmd.HasExample() {
		lines = append(lines, "", "Examples:")
		for example := range strings.SplitSeq(cmd.Example, "\n") {
			lines = append(lines, console.WrapCommand(example, width, 4))
		}
	}
	if cmd.HasAvailableSubCommands() {
		lines = append(lines, "", "Available Commands:")
	}
	var topics []*cobra.Command
	for _, sub := range cmd.Commands() {
		if sub.IsAdditionalHelpTopicCommand() {
			topics = append(topics, sub)
		} else if !sub.Hidden {
			entry("  "+sub.Name(), sub.Short, nameColumn)
		}
	}
	if len(topics) > 0 {
		lines = append(lines, "", fmt.Sprintf("Topics of '%s help':", cmd.CommandPath()))
	}
	for _, topic := range topics {
		entry("  "+topic.Name(), topic.Short, nameColumn)
	}
	flags("Flags:", cmd.LocalFlags())
	flags("Global Flags:", cmd.InheritedFlags())
	if cmd.HasAvailableSubCommands() {
		lines = append(lines, "", fmt.Sprintf("See '%s COMMAND --help' for more.", cmd.CommandPath()))
	}
	return strings.Join(lines, "\n") + "\n"
}
