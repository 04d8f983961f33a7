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

	"flowprobe/internal/cli/config"
	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/escape"
	"flowprobe/internal/cli/manual"

	"github.com/spf13/cobra"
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

// tell prints a line that may hold any name, and fits it to a terminal.
func tell(f *os.File, parts ...string) {
	say(console.Fitted(f), escape.Printable(strings.Join(parts, "")))
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "probe",
		Short: "Meter packets into IPFIX flow records and signed files",
		Long: `Probe meters the packets of an interface or a capture into IPFIX flow records, for collectors or for signed files. It also reads, verifies and converts such files.

Exit status: 0 success, 1 failure, 2 wrong usage, 3 damaged input, of which everything readable was delivered.`,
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
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		config.ExpandHomes(cmd.Flags())
		return logging.apply()
	}
	cobra.EnableCommandSorting = false
	root.AddCommand(demoCommand(), runCommand(), keygenCommand(), verifyCommand(), signCommand(), dumpCommand(), topCommand(), convertCommand(), collectCommand(), replayCommand(), checkCommand(), versionCommand(), manualCommand())
	root.SetFlagErrorFunc(suggestFlag)
	root.SetHelpFunc(func(cmd *cobra.Command, _ []string) {
		_, _ = os.Stdout.WriteString(manual.Help(cmd, min(cmp.Or(console.Width(os.Stdout), 80), 100)))
	})
	root.SetVersionTemplate("probe {{.Version}}\n")
	return root
}

func main() {
	root := newRoot()
	root.SetArgs(joinZone(os.Args[1:]))
	cmd, err := root.ExecuteContextC(context.Background())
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
				say(os.Stderr, "probe: ", escape.Printable(line))
			}
		}
	}
	if exit.status == exitUsage {
		say(os.Stderr, "See '", cmd.CommandPath(), " --help'.")
	}
	os.Exit(exit.status)
}
