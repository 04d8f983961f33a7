package main

import (
	"bufio"
	"cmp"
	"context"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"flowprobe/internal/display"
	"flowprobe/internal/filereader"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfixtext"
)

type dumpOptions struct {
	format string
	all    bool
}

func dumpCommand() *cobra.Command {
	var o dumpOptions
	cmd := &cobra.Command{
		Use:   "dump PATH...",
		Short: "Print the records of flow files",
		Example: `  probe dump flows
  probe dump --format json flows.ipfix`,
		Args: needPaths,
		RunE: action(func(_ context.Context, paths []string) error { return o.run(paths) }),
	}
	cmd.Flags().StringVar(&o.format, "format", "table", "table or json")
	cmd.Flags().BoolVar(&o.all, "all", false, "print options records too")
	return cmd
}

// terminalWidth returns 0 unless f is a terminal.
func terminalWidth(f *os.File) int {
	width, _, err := term.GetSize(int(f.Fd()))
	if err != nil {
		return 0
	}
	return width
}

func (o *dumpOptions) run(paths []string) error {
	if o.format != "" && o.format != "table" && o.format != "json" {
		return usageError("--format must be table or json")
	}
	files, err := filereader.Expand(paths)
	out := bufio.NewWriter(os.Stdout)
	table := display.Table{Out: out, Columns: display.FlowColumns, Width: terminalWidth(os.Stdout)}
	var json ipfixtext.JSON
	var viewer flowipfix.Viewer
	var damaged error
	for _, path := range files {
		reader := filereader.Reader{OnRecord: func(r *ipfix.Record) {
			switch {
			case r.Template.IsOptions() && !o.all:
			case o.format == "json":
				_, _ = out.Write(append(json.AppendRecord(out.AvailableBuffer(), r), '\n'))
			default:
				table.Add(display.FlowRow(viewer.View(r))...)
			}
		}, OnDamage: func(d *filereader.Damage) {
			slog.Warn("damaged input", "file", path, "error", d)
			damaged = errDamaged
		}}
		err = cmp.Or(err, reader.ReadFile(path))
	}
	if o.format != "json" && err == nil {
		table.Flush()
	}
	return cmp.Or(out.Flush(), err, damaged)
}
