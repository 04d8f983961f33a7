package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/archive/ship"
	"flowprobe/internal/archive/stamp"
	"flowprobe/internal/cli/suggest"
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
		Short: "Meter an interface or a capture file into flow records",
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

// takeArguments accepts two kinds of argument: the extra files that result when the shell expands a wildcard after
// -r, and the words of a filter. It sets --filter as if the words had been typed there.
func (o *runOptions) takeArguments(cmd *cobra.Command, args []string) error {
	paths, words := splitArguments(args, 0)
	if missing := slices.IndexFunc(paths, func(path string) bool { return !osfile.Exists(path) }); missing >= 0 {
		return usageError(fmt.Sprintf("%q is neither a file nor the start of a filter", paths[missing]))
	}
	if len(paths) > 0 {
		if len(o.files) == 0 {
			return usageError("to read a capture, give -r " + suggest.Quote(paths[0]))
		}
		last := len(o.files) - 1 // the wildcard's first match
		o.matches = slices.Concat(o.files[last:], paths)
		o.files = o.files[:last]
	}
	if err := checkFilterStart(words); err != nil || words == "" {
		return err
	}
	return cmd.Flags().Set("filter", words)
}

// run meters until the input ends or a signal arrives. It opens the input and the metrics port while it still has
// its privileges, and the outputs after it has dropped them.
func (o *runOptions) run(ctx context.Context) error {
	if err := o.check(); err != nil {
		return err
	}
	if o.daemon.checkOnly {
		return o.daemon.finishCheck(&o.out.signing)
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
	outputDirs := []string{o.out.store.Dir, o.export.spool}
	if err := o.daemon.dropPrivileges(&o.out.signing, outputDirs, in.capabilities...); err != nil {
		return err
	}
	if err := o.out.findProgram(); err != nil {
		return err
	}
	o.out.store.Stamper = stamp.New(o.authority)
	o.out.shipper = ship.NewQueue(o.out.program, o.out.store.Stamper.IsPending)
	sinks, err := o.openSinks()
	if err != nil {
		return err
	}
	o.out.shipper.Start()
	began := time.Now()
	stats, err := o.supervise(ctx, m, in, sinks)
	o.out.store.Stamper.Close(o.meter.Live)
	o.finishShipping(ctx)
	for _, damage := range in.damage() {
		slog.Warn("part of the input could not be read; the rest is metered", "error", damage)
	}
	if in.lost != nil && in.lost() > 0 {
		slog.Warn("the capture says that its card lost frames", "count", in.lost())
	}
	err = cmp.Or(err, o.unshipped())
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

// supervise runs the meter together with the metrics server, the systemd watchdog, reloading on SIGHUP, and the
// status display or progress bar. It returns the meter's final counters.
func (o *runOptions) supervise(ctx context.Context, m *meter.Meter, in *input, sinks []sink.Sink) (meter.Stats, error) {
	watch, monitoredSinks := monitor.New(monitor.Config{
		Live:     o.meter.Live,
		MaxFlows: o.meter.Cache.MaxFlows,
		Links:    in.links,
		Expiry:   o.out.signing.Expiry,
		Stamps:   o.out.store.Stamper.Stamps,
		Shipper:  o.out.shipper,
	}, sinks)
	o.metrics.Serve(watch.Handler())
	stopServing := service.Serve(ctx, o.daemon.hangUps, watch.Metering, func() error { return o.reload(sinks) })
	defer stopServing()
	if in.bytesRead != nil {
		defer showProgress(func() []string { return o.files }, in.bytesRead)()
	} else {
		interfaces := strings.Join(o.live.ports, " ")
		slog.Info("capturing", "interfaces", interfaces, "method", o.live.method, "workers", len(in.sources))
		defer showStatus(time.Second, watch.Status(os.Stderr))()
	}
	return m.Run(ctx, monitoredSinks)
}

// reload handles SIGHUP: it reads the keys and certificates again, and starts a new file in the output directory.
func (o *runOptions) reload(sinks []sink.Sink) error {
	err := o.out.signing.Reload()
	for _, target := range o.export.targets {
		err = errors.Join(err, target.Reload())
	}
	for _, s := range sinks {
		if directory, ok := s.(*sink.Directory); ok {
			directory.Rotate()
		}
	}
	return err
}
