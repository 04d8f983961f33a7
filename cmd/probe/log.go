package main

import (
	"log/slog"
	"os"

	"github.com/spf13/pflag"
)

// logOptions are the flags that every command has.
type logOptions struct {
	verbose bool
}

func (o *logOptions) register(f *pflag.FlagSet) {
	f.BoolVarP(&o.verbose, "verbose", "v", false, "log more")
}

func (o *logOptions) apply() error {
	options := &slog.HandlerOptions{}
	if o.verbose {
		options.Level = slog.LevelDebug
	}
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, options)))
	return nil
}
