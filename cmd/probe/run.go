package main

import (
	"cmp"
	"context"
	"log/slog"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/capture"
	"flowprobe/internal/exporter"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/manifest"
	"flowprobe/internal/meter"
	"flowprobe/internal/sink"
)

func runCommand() *cobra.Command {
	var o runOptions
	cmd := &cobra.Command{
		Use:   "run (-i IFACE | -r FILE) [-w FILE | --out-dir DIR] [--export URL]",
		Short: "Meter an interface or a capture file",
		Example: `  probe run -i eth1 --out-dir flows
  probe run -i eth1 --export udp://collector.example:4739
  probe run -r trace.pcap -w flows.ipfix`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return o.run(ctx) }),
	}
	o.register(cmd.Flags())
	return cmd
}

func (o *runOptions) run(ctx context.Context) error {
	if err := o.check(); err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	in, err := o.openInput(ctx)
	if err != nil {
		return err
	}
	defer in.Close()
	o.meter.Live = len(o.files) == 0
	m, err := meter.New(o.meter, in.Sources())
	if err != nil {
		return err
	}
	defer m.Close()
	o.records.Interfaces = func() (named []flowipfix.Interface) {
		for _, p := range in.Ports() {
			named = append(named, flowipfix.Interface{Index: p.Index, Name: p.Name})
		}
		return named
	}
	sinks, err := o.openSinks()
	if err != nil {
		return err
	}
	outlets := make([]meter.Sink, len(sinks))
	for i, s := range sinks {
		outlets[i] = s
	}
	if o.meter.Live {
		slog.Info("capturing", "interfaces", strings.Join(o.live.ports, " "), "method", o.live.method, "workers", len(in.Sources()))
	}
	began := time.Now()
	stats, err := m.Run(ctx, outlets)
	for _, damage := range in.Damage() {
		slog.Warn("part of the input could not be read; the rest is metered", "error", damage)
	}
	lost := o.summarize(&stats, sinks, time.Since(began))
	switch {
	case err != nil:
		return err
	case lost && !o.meter.Live:
		return errFailed
	case len(in.Damage()) > 0:
		return errDamaged
	}
	return nil
}

// input is where a run's frames come from.
type input interface {
	Sources() []capture.Source // one for each worker
	Ports() []capture.Port
	Damage() []error
	Close()
}

func (o *runOptions) openInput(ctx context.Context) (input, error) {
	if len(o.files) > 0 {
		return capture.OpenFiles(ctx, o.files)
	}
	o.live.Decode = o.meter.Decode
	return capture.OpenLive(o.live.LiveConfig)
}

func (o *runOptions) openSinks() (sinks []sink.Sink, err error) {
	add := func(s sink.Sink, failure error) {
		if err = failure; err == nil {
			sinks = append(sinks, s)
		}
	}
	for i, target := range o.export.targets {
		var share sink.Share
		if o.export.share {
			share = sink.Share{Index: uint64(i), Of: uint64(len(o.export.targets))}
		}
		if err == nil {
			add(sink.NewExport(target, exporter.Config{SpoolDir: o.export.spool, SpoolSize: int64(o.export.spoolSize)}, o.records, share, o.meter.Live))
		}
	}
	if err == nil && o.write+o.out.store.Dir != "" {
		add(o.openFile())
	}
	if err != nil {
		for _, s := range sinks {
			s.Discard()
		}
	}
	return sinks, err
}

func (o *runOptions) openFile() (sink.Sink, error) {
	if err := o.out.signing.load(); err != nil {
		return nil, err
	}
	cfg := sink.FileConfig{Records: o.records, Head: o.out.head(), Live: o.meter.Live, SyncEvery: o.out.sync}
	cfg.Head.Meter = o.settings()
	if _, err := (manifest.Note{Head: &cfg.Head}).Record(0); err != nil {
		return nil, err
	}
	store := o.out.store
	if o.write != "" {
		return sink.NewSingle(o.write, cmp.Or(store.Compression, filewriter.CompressionOf(o.write)), o.force, o.out.signing.signer, cfg)
	}
	store.Signer, store.KeepFor, store.KeepSize = o.out.signing.signer, time.Duration(o.keepFor), int64(o.keepSize)
	return sink.NewFolder(store, o.out.rotation(), cfg)
}

// settings returns what files say about how they were metered.
func (o *runOptions) settings() *manifest.Meter {
	cache, decode := &o.meter.Cache, &o.meter.Decode
	ports := decode.TunnelPorts.Resolve(decode.Decap)
	m := &manifest.Meter{
		Interfaces: o.live.ports, ActiveTimeout: cache.ActiveTimeout.Seconds(), IdleTimeout: cache.IdleTimeout.Seconds(),
		MaxFlows: cache.MaxFlows, Biflow: cache.Biflow, Decap: decode.Decap.String(), TunnelPorts: ports.String(),
		Filter: o.filter, Sample: decode.Sample, Dedup: decode.Dedup.Seconds(),
	}
	const maxCaptures = 100
	for _, path := range o.files[:min(len(o.files), maxCaptures)] {
		m.Captures = append(m.Captures, filepath.Base(path))
	}
	return m
}
