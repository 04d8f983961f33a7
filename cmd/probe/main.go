// Probe meters packets into IPFIX flow records, and reads and verifies them.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/ipfix/text"
)

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
	exitDamaged = 3
)

// exitError ends the program with a status. Without a cause, all has been said.
type exitError struct {
	status int
	cause  error
}

func (e exitError) Error() string { return fmt.Sprint(e.cause) }

var (
	errDamaged = exitError{status: exitDamaged}
	errFailed  = exitError{status: exitFailure}
)

func usageError(text string) error { return exitError{exitUsage, errors.New(text)} }

// action adapts a command's work to cobra. Its errors are failures, and all
// others, which come from parsing the command line, are wrong usage.
func action(work func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := work(cmd.Context(), args)
		if err == nil || errors.As(err, new(exitError)) {
			return err
		}
		return exitError{exitFailure, err}
	}
}

// untilSignal returns a context that SIGINT or SIGTERM cancels. A second
// signal ends the process at once.
func untilSignal(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// say prints a line for people. A failed write is noticed at the final flush
// of a buffer, and on standard error there is nobody left to tell.
func say(w io.Writer, parts ...string) { _, _ = io.WriteString(w, strings.Join(parts, "")+"\n") }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "probe",
		Short: "Meter packets into IPFIX flow records and signed files",
		Long: `Probe meters the packets of an interface or a capture into IPFIX flow records,
for collectors or for signed files. It also reads, verifies and converts such files.

Exit status: 0 success, 1 failure, 2 wrong usage, 3 damaged input, of which
everything readable was delivered.`,
		Example: `  probe demo
  probe run -i eth1 --out-dir flows
  probe dump flows`,
		Version:       build(),
		Args:          knownCommand,
		RunE:          func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	logging.register(root.PersistentFlags())
	root.PersistentPreRunE = func(*cobra.Command, []string) error { return logging.apply() }
	cobra.EnableCommandSorting = false
	root.AddCommand(demoCommand(), runCommand(), keygenCommand(), verifyCommand(), signCommand(), dumpCommand(), topCommand(), convertCommand(), collectCommand(), replayCommand(), checkCommand(), versionCommand(), manualCommand())
	root.SetFlagErrorFunc(suggestFlag)
	cobra.AddTemplateFunc("plainSwitches", plainSwitches)
	root.SetUsageTemplate(strings.ReplaceAll(root.UsageTemplate(), ".FlagUsages", ".FlagUsages | plainSwitches"))
	root.SetVersionTemplate("probe {{.Version}}\n")
	return root
}

// plainSwitches blanks out the values that pflag lists after each switch.
func plainSwitches(usage string) string {
	const values = "[=true|false]"
	return strings.ReplaceAll(usage, values, strings.Repeat(" ", len(values)))
}

func knownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, cmd := range root.Commands() {
		names = append(names, cmd.Name())
	}
	return fmt.Errorf("unknown command %q%s", args[0], suggest.Hint(args[0], names))
}

func suggestFlag(cmd *cobra.Command, err error) error {
	if !cmd.HasParent() && cmd.Flags().NArg() > 0 { // the flag may be right for the command that was meant
		return knownCommand(cmd, cmd.Flags().Args())
	}
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		var names []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, "--"+f.Name) })
		return fmt.Errorf("%w%s", err, suggest.Hint("--"+cmp.Or(unknown.GetSpecifiedShortnames(), unknown.GetSpecifiedName()), names))
	}
	return err
}

func main() {
	cmd, err := newRoot().ExecuteContextC(context.Background())
	if err == nil {
		return
	}
	exit := exitError{exitUsage, err}
	errors.As(err, &exit)
	if exit.cause != nil && logging.isJSON() && exit.status != exitUsage {
		slog.Error(exit.cause.Error())
	} else if exit.cause != nil {
		for line := range strings.Lines(exit.cause.Error()) {
			line = strings.TrimSpace(line)
			if line != "" {
				say(os.Stderr, "probe: ", text.Printable(line))
			}
		}
	}
	if exit.status == exitUsage {
		say(os.Stderr, "See '", cmd.CommandPath(), " --help'.")
	}
	os.Exit(exit.status)
}
