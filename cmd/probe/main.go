// Probe meters packets into IPFIX flow records, and reads and verifies them.
package main

import (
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
	exitDamaged = 3 // part of the input was unreadable, and the rest was delivered
)

// exitError ends the program with a status. If cause is nil, the command has already told the user what went wrong.
type exitError struct {
	status int
	cause  error
}

func (e exitError) Error() string { return fmt.Sprint(e.cause) }

var (
	errDamaged = exitError{status: exitDamaged}
	errFailed  = exitError{status: exitFailure}
)

// usageError returns an error that ends the program with exitUsage and a pointer to --help.
func usageError(text string) error { return exitError{exitUsage, errors.New(text)} }

// action adapts a command's work to cobra. An error from the work gets exitFailure, unless it already has a status.
// An error that reaches main without a status thus comes from parsing the command line, and gets exitUsage.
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

// say prints the parts as one line. It ignores write errors: a buffered writer reports them when it is flushed, and
// a failure of standard error cannot be reported anywhere.
func say(w io.Writer, parts ...string) { _, _ = io.WriteString(w, strings.Join(parts, "")+"\n") }

// tell is say for text that may contain file names or other untrusted strings. It escapes what is not printable, and
// wraps the line to the terminal.
func tell(f *os.File, parts ...string) {
	say(console.Fitted(f), escape.Printable(strings.Join(parts, "")))
}

// newRoot returns the command tree, with every flag at its default.
func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "probe",
		Short: "Meter packets into IPFIX flow records and signed files",
		Long: "Probe meters the packets of an interface or a capture file into IPFIX flow records, " +
			"and sends them to collectors or writes them to signed files. " +
			"It also reads, verifies and converts flow files.\n\n" +
			"Exit status: 0 success, 1 failure, 2 wrong usage, 3 damaged input (everything readable was delivered).",
		Example: `  probe demo
  probe run -i eth1 --out-dir flows
  probe dump flows`,
		Version:       buildDescription(),
		Args:          rejectUnknownCommand,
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
	root.AddCommand( // in the order of the help
		demoCommand(), runCommand(),
		keygenCommand(), verifyCommand(), signCommand(),
		dumpCommand(), topCommand(), convertCommand(),
		collectCommand(), replayCommand(),
		checkCommand(), versionCommand(), manualCommand(),
		topicCommand(fieldsTopic()),
	)
	registerCompletions(root)
	root.SetFlagErrorFunc(suggestFlag)
	root.SetHelpFunc(func(cmd *cobra.Command, _ []string) {
		_, _ = os.Stdout.WriteString(manual.Help(cmd, helpWidth()))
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
	exit := exitError{exitUsage, err} // for an error without a status of its own: see action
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
