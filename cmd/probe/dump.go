package main

import (
	"cmp"
	"context"
	"os"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/query/convert"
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
		Use:   "dump PATH... [FILTER]",
		Short: "Print the records of flow files",
		Example: `  probe dump flows
  probe dump --from '1h ago' flows tcp port 443
  probe dump --tz --from 2026-01-31T12:00 --to 2026-01-31T13:00 flows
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
	if convert.Canonical(o.format) == "jsonl" {
		o.format = "json"
	}
	if err := cmp.Or(oneOf("format", o.format, "table", "json", "csv"), o.prepare(paths)); err != nil {
		return err
	}
	defer o.batch.Close()
	if err := o.checkFields(o.json.Fields); err != nil {
		return err
	}
	if o.format == "csv" && o.json.Fields == nil {
		columns, err := o.batch.Columns(o.all)
		if err != nil {
			return err
		}
		o.json.Fields = columns
	}
	dump := report.NewDump(os.Stdout, report.DumpConfig{Format: o.format, JSON: o.json, Options: o.all, Width: console.Width(os.Stdout), Zone: o.zone})
	err := o.batch.Read(dump.Write)
	return o.outcome(err, dump.Flush())
}
