package main

import (
	"cmp"
	"path/filepath"
	"time"

	"flowprobe/internal/exporter"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/sink"
)

// openSinks opens a sink for each --export, and then one for -w or --out-dir. If any fails to open, it discards
// those before it.
func (o *runOptions) openSinks() (sinks []sink.Sink, err error) {
	add := func(s sink.Sink, failure error) {
		err = failure
		if err == nil {
			sinks = append(sinks, s)
		}
	}
	spool := exporter.Config{SpoolDir: o.export.spool, SpoolSize: int64(o.export.spoolSize)}
	for i, target := range o.export.targets {
		var share sink.Share
		if o.export.share {
			share = sink.Share{Index: uint64(i), Of: uint64(len(o.export.targets))}
		}
		if err == nil {
			add(sink.NewExport(target, spool, o.records, share, o.meter.Live))
		}
	}
	if err == nil && o.write+o.out.store.Dir != "" {
		add(o.openFileSink())
	}
	if err != nil {
		for _, s := range sinks {
			s.Discard()
		}
	}
	return sinks, err
}

// openFileSink opens the sink for -w or --out-dir.
func (o *runOptions) openFileSink() (sink.Sink, error) {
	if isCaptureName(o.write) {
		return nil, cmp.Or(osfile.ProtectInputs(o.inputs(), o.write), refuseCaptureName("-w", o.write))
	}
	if err := o.out.signing.Ensure(); err != nil {
		return nil, err
	}
	cfg := sink.FileConfig{
		Records:    o.records,
		Head:       o.out.head(),
		Live:       o.meter.Live,
		SyncEvery:  o.out.sync,
		RetryEvery: 250 * time.Millisecond,
	}
	cfg.Head.Meter = o.settings()
	// Encode the manifest once now, so that settings that don't fit in a record fail before any file is created.
	if _, err := (manifest.Note{Head: &cfg.Head}).Record(0); err != nil {
		return nil, err
	}
	store := o.out.store
	if o.write != "" {
		options := filewriter.Options{
			Compression: cmp.Or(store.Compression, filewriter.CompressionOf(o.write)),
			Overwrite:   o.force,
			Inputs:      o.inputs(),
		}
		if format := convert.FormatOf(o.write); format != "" && format != "ipfix" {
			return o.openConverting(format, options, cfg)
		}
		return sink.NewSingle(o.write, options, o.out.signing.Signer, o.onSealed, cfg)
	}
	store.Signer = o.out.signing.Signer
	store.Shipper = o.out.shipper
	store.KeepFor = time.Duration(o.out.keepFor)
	store.KeepSize = int64(o.out.keepSize)
	return sink.NewDirectory(store, o.out.rotation(), cfg)
}

// inputs returns the files that the run reads, which -w must not overwrite.
func (o *runOptions) inputs() []string {
	inputs := append([]string{o.daemon.config, o.out.signing.KeyPath, o.out.signing.CertPath}, o.captures...)
	inputs = append(inputs, listPaths(o.meter.Decode.Filter)...)
	for _, target := range o.export.targets {
		inputs = append(inputs, target.Files()...)
	}
	return inputs
}

// settings returns the metering settings that each file's manifest records.
func (o *runOptions) settings() *manifest.Meter {
	cache, decode := &o.meter.Cache, &o.meter.Decode
	ports := decode.TunnelPorts.Resolve(decode.Decap)
	m := &manifest.Meter{
		Interfaces:    o.live.ports,
		ActiveTimeout: cache.ActiveTimeout.Seconds(),
		IdleTimeout:   cache.IdleTimeout.Seconds(),
		MaxFlows:      cache.MaxFlows,
		MaxNewFlows:   cache.MaxNewFlows,
		Biflow:        cache.Biflow,
		Decap:         decode.Decap.String(),
		TunnelPorts:   ports.String(),
		Sample:        decode.Sample,
		Dedup:         decode.Dedup.Seconds(),
		Apps:          o.meter.Apps.Names(),
	}
	m.Filter, m.FilterLists = describeFilter(decode.Filter)
	if o.meter.Live {
		m.Overload = o.overload
	}
	const maxCaptures = 100
	for _, path := range o.files[:min(len(o.files), maxCaptures)] {
		m.Captures = append(m.Captures, filepath.Base(path))
	}
	return m
}
