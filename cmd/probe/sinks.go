package main

import (
	"cmp"
	"path/filepath"
	"time"

	"flowprobe/internal/exporter"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/sink"
)

func (o *runOptions) openSinks() (sinks []sink.Sink, err error) {
	add := func(s sink.Sink, failure error) {
		err = failure
		if err == nil {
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
	if err := o.out.signing.Ensure(); err != nil {
		return nil, err
	}
	cfg := sink.FileConfig{Records: o.records, Head: o.out.head(), Live: o.meter.Live, SyncEvery: o.out.sync, RetryEvery: 250 * time.Millisecond}
	cfg.Head.Meter = o.settings()
	if _, err := (manifest.Note{Head: &cfg.Head}).Record(0); err != nil {
		return nil, err
	}
	store := o.out.store
	if o.write != "" {
		options := filewriter.Options{Compression: cmp.Or(store.Compression, filewriter.CompressionOf(o.write)), Overwrite: o.force, Inputs: o.inputs()}
		if format := convert.FormatOf(o.write); format != "" && format != "ipfix" {
			return o.openConverted(format, options, cfg)
		}
		return sink.NewSingle(o.write, options, o.out.signing.Signer, store.Stamper, cfg)
	}
	store.Signer, store.KeepFor, store.KeepSize = o.out.signing.Signer, time.Duration(o.out.keepFor), int64(o.out.keepSize)
	return sink.NewDirectory(store, o.out.rotation(), cfg)
}

// inputs returns the files that the run reads.
func (o *runOptions) inputs() []string {
	inputs := append([]string{o.daemon.config, o.out.signing.KeyPath, o.out.signing.CertPath}, o.captures...)
	for _, target := range o.export.targets {
		inputs = append(inputs, target.Files()...)
	}
	return inputs
}

// settings returns what files say about how they were metered.
func (o *runOptions) settings() *manifest.Meter {
	cache, decode := &o.meter.Cache, &o.meter.Decode
	ports := decode.TunnelPorts.Resolve(decode.Decap)
	m := &manifest.Meter{
		Interfaces: o.live.ports, ActiveTimeout: cache.ActiveTimeout.Seconds(), IdleTimeout: cache.IdleTimeout.Seconds(),
		MaxFlows: cache.MaxFlows, Biflow: cache.Biflow, Decap: decode.Decap.String(), TunnelPorts: ports.String(),
		Filter: o.filter, Sample: decode.Sample, Dedup: decode.Dedup.Seconds(), Apps: o.meter.Apps.Names(),
		MaxNewFlows: cache.MaxNewFlows,
	}
	if o.meter.Live {
		m.Overload = o.overload
	}
	const maxCaptures = 100
	for _, path := range o.files[:min(len(o.files), maxCaptures)] {
		m.Captures = append(m.Captures, filepath.Base(path))
	}
	return m
}
