package main

import (
	"log/slog"
	"os"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/cli/console"
)

// stderr is standard error, wrapped so that log lines don't mix with the status display or the progress bar.
var stderr = console.New(os.Stderr)

// logOptions are the flags that every command has.
type logOptions struct {
	verbose bool
	format  string
}

// logging holds the log flags. It is global, like the default logger that it configures.
var logging logOptions

func (o *logOptions) register(f *pflag.FlagSet) {
	f.BoolVarP(&o.verbose, "verbose", "v", false, "log debug messages too")
	f.StringVar(&o.format, "log-format", "text", "log as `text|json`")
}

func (o *logOptions) isJSON() bool { return o.format == "json" }

// apply installs the default logger. It runs again after a configuration file is read, which may change the flags.
func (o *logOptions) apply() error {
	options := &slog.HandlerOptions{}
	if o.verbose {
		options.Level = slog.LevelDebug
	}
	if o.isJSON() {
		slog.SetDefault(slog.New(slog.NewJSONHandler(stderr, options)))
		return nil
	}
	if console.Width(os.Stderr) > 0 { // on a terminal, the time of day is enough
		options.ReplaceAttr = func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey {
				a.Value = slog.StringValue(a.Value.Time().Format(time.TimeOnly))
			}
			return a
		}
	}
	slog.SetDefault(slog.New(slog.NewTextHandler(stderr, options)))
	return checkChoice("log-format", o.format, "text", "json")
}

// showStatus redraws lines on standard error at an interval, until stop is called. It draws nothing if the log is
// JSON.
func showStatus(every time.Duration, lines func(width int) []string) (stop func()) {
	if logging.isJSON() {
		return func() {}
	}
	return stderr.Show(every, lines)
}

// showProgress draws a progress bar for reading files, until stop is called; done returns the bytes read so far.
// Work that ends within a moment shows no bar.
func showProgress(paths func() []string, done func() int64) (stop func()) {
	return showStatus(300*time.Millisecond, console.Progress(paths, done))
}
