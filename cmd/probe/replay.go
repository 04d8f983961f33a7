package main

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/query/replay"
	"flowprobe/internal/query/source"
	"flowprobe/internal/sink"
)

// replayOptions are the flags of `probe replay`.
type replayOptions struct {
	readOptions
	export exportOptions
	pace   replay.Pace
	paced  bool
}

func replayCommand() *cobra.Command {
	var o replayOptions
	cmd := &cobra.Command{
		Use:   "replay --export URL PATH... [FILTER]",
		Short: "Send stored flows to a collector",
		Example: `  probe replay --export tcp://collector.example --ca probe.crt flows
  probe replay --export udp://127.0.0.1:9995 --rate 1000 flows.ipfix
  probe replay --export udp://127.0.0.1:9995 --pace --speed 60 flows`,
		Args: needPaths,
		RunE: action(o.run),
	}
	f := cmd.Flags()
	o.export.registerURLs(f)
	f.Var(units.NumberIn(&o.pace.Rate, 0), "rate",
		"send `N` flow records per second (default: as fast as the transport allows)")
	f.BoolVar(&o.paced, "pace", false, "send the records with the timing that they were recorded with")
	f.Float64Var(&o.pace.Speed, "speed", 1, "with --pace, send `N` times as fast")
	o.register(f)
	return cmd
}

func (o *replayOptions) run(ctx context.Context, paths []string) error {
	switch {
	case len(o.export.urls) == 0:
		return usageError("give --export URL")
	case o.paced && o.pace.Rate != 0:
		return usageError("give either --rate or --pace")
	case !(o.pace.Speed >= 0.001 && o.pace.Speed <= 1e9) || !o.paced && o.pace.Speed != 1: // refuses NaN too
		return usageError("--speed needs --pace, and must be at least 0.001")
	case !o.paced:
		o.pace.Speed = 0
	}
	if err := cmp.Or(checkRange("rate", o.pace.Rate, 0, 1e9), o.export.parse(), o.prepare(paths)); err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	player, err := replay.New(ctx, o.export.targets, o.pace)
	if err != nil {
		return err
	}
	defer o.files.Close()
	o.Merge = true
	o.OnPause = player.Flush
	err = o.readWithProgress(source.Until(ctx, player.Play))
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	var undelivered error
	for i, status := range player.Close() {
		report := sink.ReportOf(o.export.targets[i], status)
		summaryLine("output", report.Describe())
		if report.Undelivered() > 0 {
			undelivered = errFailed
		}
	}
	return o.outcome(err, undelivered)
}
