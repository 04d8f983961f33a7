package main

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/capture"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/meter"
	"flowprobe/internal/monitor"
	"flowprobe/internal/sink"
)

func runCommand() *cobra.Command {
	var o runOptions
	cmd := &cobra.Command{
		Use:   "run (-i IFACE | -r FILE) [-w FILE | --out-dir DIR] [--export URL]",
		Short: "Meter an interface or a capture file",
		Example: `  probe run -i eth1 --out-dir flows
  probe run -i eth1 --export udp://collector.example:4739
  probe run -r trace.pcap -w flows.ipfix
  probe run --config /etc/flowprobe/probe.yaml --check-config`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return o.run(ctx) }),
	}
	o.register(cmd.Flags())
	o.daemon.register(cmd)
	return cmd
}

// input is where a run's frames come from.
type input interface {
	Sources() []capture.Source // one for each worker
	Links() map[string]bool
	Damage() []error
	Close()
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
	in, keep, err := o.openInput(ctx)
	if err != nil {
		return err
	}
	defer in.Close()
	m, err := meter.New(o.meter, in.Sources())
	if err != nil {
		return err
	}
	defer m.Close()
	if err := o.metrics.bind(); err != nil {
		return err
	}
	if err := o.daemon.dropPrivileges(&o.out.signing, []string{o.out.store.Dir, o.export.spool}, keep...); err != nil {
		return err
	}
	sinks, err := o.openSinks()
	if err != nil {
		return err
	}
	began := time.Now()
	stats, err := o.supervise(ctx, m, in, sinks)
	for _, damage := range in.Damage() {
		slog.Warn("part of the input could not be read; the rest is metered", "error", damage)
	}
	switch undelivered := o.summarize(&stats, sinks, time.Since(began)); {
	case err != nil:
		return err
	case undelivered && !o.meter.Live:
		return errFailed
	case len(in.Damage()) > 0:
		return errDamaged
	}
	return nil
}

// openInput also returns the capabilities that the input goes on needing.
func (o *runOptions) openInput(ctx context.Context) (input, []capability.Capability, error) {
	if o.meter.Live = len(o.files) == 0; !o.meter.Live {
		files, err := capture.OpenFiles(ctx, o.files)
		return files, nil, err
	}
	o.live.Decode = o.meter.Decode
	// The order of a biflow's first two packets decides who began it.
	o.live.ExactTimes = o.records.Nanoseconds || o.meter.Decode.Dedup > 0 || o.meter.Cache.Biflow
	live, err := capture.OpenLive(o.live.LiveConfig)
	if err != nil {
		return nil, nil, err
	}
	o.records.Interfaces = func() (named []flowipfix.Interface) {
		for _, p := range live.Ports() {
			named = append(named, flowipfix.Interface{Index: p.Index, Name: p.Name})
		}
		return named
	}
	return live, live.Capabilities(), nil
}

// supervise runs the meter, with all that watches and steers it.
func (o *runOptions) supervise(ctx context.Context, m *meter.Meter, in input, sinks []sink.Sink) (meter.Stats, error) {
	watch, outlets := monitor.New(monitor.Config{MaxFlows: o.meter.Cache.MaxFlows, Links: in.Links, Expiry: o.out.signing.expiry}, sinks)
	o.metrics.serve(watch.Handler)
	defer o.daemon.serve(ctx, watch.Metering, func() error { return o.reload(sinks) })()
	if files, ok := in.(*capture.Files); ok {
		defer showProgress(o.files, files.BytesRead)()
	} else {
		slog.Info("capturing", "interfaces", strings.Join(o.live.ports, " "), "method", o.live.method, "workers", len(in.Sources()))
		defer showStatus(watch, o.meter.Cache.MaxFlows)()
	}
	return m.Run(ctx, outlets)
}

func (o *runOptions) reload(sinks []sink.Sink) error {
	err := o.out.signing.reload()
	for _, target := range o.export.targets {
		err = errors.Join(err, target.Reload())
	}
	for _, s := range sinks {
		if folder, ok := s.(*sink.Folder); ok {
			folder.Rotate()
		}
	}
	return err
}
