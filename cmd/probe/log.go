package main

import (
	"log/slog"
	"os"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/cli/console"
)

// stderr keeps log lines clear of the status and the progress bar.
var stderr = console.New(os.Stderr)

// logOptions are the flags that every command has.
type logOptions struct {
	verbose bool
	format  string
}

// logging is the same for the whole process.
var logging logOptions

func (o *logOptions) register(f *pflag.FlagSet) {
	f.BoolVarP(&o.verbose, "verbose", "v", false, "log more")
	f.StringVar(&o.format, "log-format", "text", "log as `text|json`")
}

func (o *logOptions) isJSON() bool { return o.format == "json" }

func (o *logOptions) apply() error {
	options := &slog.HandlerOptions{}
	if o.verbose {
		options.Level = slog.LevelDebug
	}
	if o.isJSON() {
		slog.SetDefault(slog.New(slog.NewJSONHandler(stderr, options)))
		return nil
	}
	if console.Width(os.Stderr) > 0 { // a person knows the date
		options.ReplaceAttr = func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey {
				a.Value = slog.StringValue(a.Value.Time().Format(time.TimeOnly))
			}
			return a
		}
	}
	slog.SetDefault(slog.New(slog.NewTextHandler(stderr, options)))
	return oneOf("log-format", o.format, "text", "json")
}

func show(every time.Duration, lines func(width int) []string) (stop func()) {
	if logging.isJSON() {
		return func() {}
	}
	return stderr.Show(every, lines)
}

// showProgress draws a bar for work on files, once that has taken a moment.
func showProgress(paths func() []string, done func() int64) (stop func()) {
	return show(300*time.Millisecond, console.Progress(paths, done))
}
