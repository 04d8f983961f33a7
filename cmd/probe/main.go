// Probe meters packets into IPFIX flow records, and reads and verifies them.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"flowprobe/internal/ipfixtext"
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
		Use:           "probe",
		Short:         "Meter packets into IPFIX flow records and signed files",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	var logging logOptions
	logging.register(root.PersistentFlags())
	root.PersistentPreRunE = func(*cobra.Command, []string) error { return logging.apply() }
	cobra.EnableCommandSorting = false
	root.AddCommand(demoCommand(), runCommand(), keygenCommand(), verifyCommand(), signCommand(), dumpCommand(), topCommand(), convertCommand(), collectCommand(), replayCommand(), checkCommand())
	return root
}

func main() {
	cmd, err := newRoot().ExecuteContextC(context.Background())
	if err == nil {
		return
	}
	exit := exitError{exitUsage, err}
	errors.As(err, &exit)
	if exit.cause != nil {
		for line := range strings.Lines(exit.cause.Error()) {
			if line = strings.TrimSpace(line); line != "" {
				say(os.Stderr, "probe: ", ipfixtext.Printable(line))
			}
		}
	}
	if exit.status == exitUsage {
		say(os.Stderr, "See '", cmd.CommandPath(), " --help'.")
	}
	os.Exit(exit.status)
}
