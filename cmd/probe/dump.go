package main

import (
	"bufio"
	"cmp"
	"context"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/report"
)

type dumpOptions struct {
	readOptions
	json   text.JSON
	format string
	all    bool
}

func dumpCommand() *cobra.Command {
	var o dumpOptions
	cmd := &cobra.Command{
		Use:   "dump PATH...",
		Short: "Print the records of flow files",
		Example: `  probe dump flows
  probe dump --filter 'tcp port 443' --from 2026-01-31T12:00 --to 2026-01-31T13:00 flows
  probe dump --format csv --fields sourceIPv4Address,octetDeltaCount flows.ipfix`,
		Args: needPaths,
		RunE: action(func(_ context.Context, paths []string) error { return o.run(paths) }),
	}
	f := cmd.Flags()
	f.StringVar(&o.format, "format", "table", "print `table|json|csv`")
	f.BoolVar(&o.all, "all", false, "print options records too")
	f.StringSliceVar(&o.json.Fields, "fields", nil, "print only this `LIST` of elements")
	f.BoolVar(&o.json.Names, "names", false, "print names for protocols, directions and end reasons")
	o.register(f)
	return cmd
}

func (o *dumpOptions) run(paths []string) error {
	if err := cmp.Or(oneOf("format", o.format, "table", "json", "csv"), o.prepare(paths)); err != nil {
		return err
	}
	o.checkFields(o.json.Fields)
	out := bufio.NewWriterSize(os.Stdout, 256<<10)
	var line []byte
	emit, flush := func(r *ipfix.Record, _ view.Lazy) {
		line = append(o.json.AppendRecord(line[:0], r), '\n')
		_, _ = out.Write(line)
	}, func() {}
	switch columns := o.json.Fields; o.format {
	case "table":
		emit, flush = o.table(out)
	case "csv":
		if columns == nil {
			found, cleanUp, err := o.columns(o.all)
			defer cleanUp()
			if columns = found; err != nil {
				return err
			}
		}
		csv := text.NewCSV(out, columns, o.json.Names)
		emit, flush = func(r *ipfix.Record, _ view.Lazy) { csv.Write(r) }, func() { _ = csv.Flush() }
	}
	err := o.each(func(r *ipfix.Record, viewOf view.Lazy) error {
		if o.all || !r.Template.IsOptions() {
			emit(r, viewOf)
		}
		_, err := out.Write(nil) // any error has stuck
		return err
	})
	flush()
	return o.outcome(err, out.Flush())
}

// table shows flows in the usual columns, and any other record on a line of its own.
func (o *dumpOptions) table(out *bufio.Writer) (emit func(*ipfix.Record, view.Lazy), flush func()) {
	table, rows := &report.Table{Out: out, Columns: report.FlowColumns, Width: console.Width(os.Stdout)}, 0
	if o.json.Fields != nil {
		table.Columns = nil
		for _, key := range o.json.Fields {
			table.Columns = append(table.Columns, report.Column{Title: key})
		}
	}
	emit = func(r *ipfix.Record, viewOf view.Lazy) {
		switch rows++; {
		case o.json.Fields != nil:
			table.Add(o.json.Row(r, o.json.Fields, false)...)
		case manifest.From(r) != nil:
			table.Add("# " + text.Printable(strings.TrimSpace(string(r.Values[1]))))
		case r.Template.IsOptions() || viewOf().Version == 0:
			keys, cells, _ := o.json.Cells(r)
			for i := range keys {
				keys[i] += "=" + cells[i]
			}
			table.Add("# " + strings.Join(keys, " "))
		default:
			table.Add(report.FlowRow(viewOf())...)
		}
	}
	return emit, func() {
		if rows > 0 {
			table.Flush()
		}
	}
}
