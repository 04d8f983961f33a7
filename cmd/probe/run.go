package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/archive"
	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/filter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/service"
	"flowprobe/internal/meter"
	"flowprobe/internal/monitor"
	"flowprobe/internal/sink"
)

func runCommand() *cobra.Command {
	var o runOptions
	cmd := &cobra.Command{
		Use:   "run (-i IFACE | -r FILE) [-w FILE | --out-dir DIR] [--export URL] [FILTER]",
		Short: "Meter an interface or a capture file",
		Example: `  probe run -i eth1 --out-dir flows
  probe run -i eth1 --export udp://collector.example:4739
  probe run -r trace.pcap -w flows.ipfix
  probe run -r captures/ -w web.csv tcp port 443
  probe run --config /etc/flowprobe/probe.yaml --check-config`,
		Args: o.takeArguments,
		RunE: action(func(ctx context.Context, _ []string) error { return o.run(ctx) }),
	}
	o.register(cmd.Flags())
	o.daemon.register(cmd)
	return cmd
}

// takeArguments takes the further files that a wildcard has put behind -r, and
// the filter, as if flags had given them.
func (o *runOptions) takeArguments(cmd *cobra.Command, args []string) error {
	paths, words := splitArguments(args, 0)
	if missing := slices.IndexFunc(paths, func(path string) bool { return !osfile.Exists(path) }); missing >= 0 {
		return usageError(fmt.Sprintf("%q is neither a file nor the start of a filter", paths[missing]))
	} else if len(paths) > 0 && len(o.files) == 0 {
		return usageError("to read a capture, give -r " + suggest.Quote(paths[0]))
	} else if len(paths) > 0 {
		last := len(o.files) - 1
		o.files, o.matches = o.files[:last], slices.Concat(o.files[last:], paths)
	}
	if _, err := compileArguments("", words, filter.Compile); err != nil || words == "" {
		return err
	}
	return cmd.Flags().Set("filter", bothFilters(o.filter, words))
}

func (o *runOptions) run(ctx context.Context) error {
	if err := o.check(); err != nil {
		return err
	}
	if o.daemon.checkOnly {
		return o.daemon.checked(&o.out.signing)
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	stopProfile, err := startProfile(o.profile)
	if err != nil {
		return err
	}
	defer stopProfile()
	in, err := o.openInput(ctx)
	if err != nil {
		return err
	}
	defer in.close()
	m, err := meter.New(o.meter, in.sources)
	if err != nil {
		return err
	}
	defer m.Close()
	if err := o.metrics.Bind(); err != nil {
		return err
	}
	if err := o.daemon.dropPrivileges(&o.out.signing, []string{o.out.store.Dir, o.export.spool}, in.capabilities...); err != nil {
		return err
	}
	o.out.store.Stamper = archive.NewStamper(o.authority)
	sinks, err := o.openSinks()
	if err != nil {
		return err
	}
	began := time.Now()
	stats, err := o.supervise(ctx, m, in, sinks)
	o.out.store.Stamper.Close(o.meter.Live)
	for _, damage := range in.damage() {
		slog.Warn("part of the input could not be read; the rest is metered", "error", damage)
	}
	if in.lost != nil && in.lost() > 0 {
		slog.Warn("the capture says that its card lost frames", "count", in.lost())
	}
	switch undelivered := o.summarize(&stats, sinks, time.Since(began)); {
	case err != nil:
		return err
	case undelivered && !o.meter.Live:
		return errFailed
	case len(in.damage()) > 0:
		return errDamaged
	}
	return nil
}

// supervise runs the meter, with all that watches and steers it.
func (o *runOptions) supervise(ctx context.Context, m *meter.Meter, in *input, sinks []sink.Sink) (meter.Stats, error) {
	watch, watched := monitor.New(monitor.Config{Live: o.meter.Live, MaxFlows: o.meter.Cache.MaxFlows, Links: in.links, Expiry: o.out.signing.Expiry, Stamps: o.out.store.Stamper.Stamps}, sinks)
	o.metrics.Serve(watch.Handler())
	defer service.Serve(ctx, o.daemon.hangUps, watch.Metering, func() error { return o.reload(sinks) })()
	if in.bytesRead != nil {
		defer showProgress(func() []string { return o.files }, in.bytesRead)()
	} else {
		slog.Info("capturing", "interfaces", strings.Join(o.live.ports, " "), "method", o.live.method, "workers", len(in.sources))
		defer show(time.Second, watch.Status(os.Stderr))()
	}
	return m.Run(ctx, watched)
}

func (o *runOptions) reload(sinks []sink.Sink) error {
	err := o.out.signing.Reload()
	for _, target := range o.export.targets {
		err = errors.Join(err, target.Reload())
	}
	for _, s := range sinks {
		if folder, ok := s.(*sink.Directory); ok {
			folder.Rotate()
		}
	}
	return err
}
