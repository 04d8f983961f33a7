package main

import (
	"context"

	"flowprobe/internal/capture"
	"flowprobe/internal/capture/pcapfile"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/meter"
)

// input is where a run's frames come from.
type input struct {
	sources []meter.Source // one for each worker
	close   func()
	// Of files:
	damage    func() []error
	lost      func() uint64
	bytesRead func() int64
	// Of interfaces:
	links        func() map[string]bool
	capabilities []capability.Capability // that following the links goes on needing
}

func (o *runOptions) openInput(ctx context.Context) (*input, error) {
	o.meter.Live = len(o.live.ports) > 0
	if o.meter.Live {
		return o.openInterfaces()
	}
	files, err := pcapfile.Open(ctx, o.files, o.matches...)
	if err != nil {
		return nil, err
	}
	o.files, o.captures = files.Paths(), files.Seen()
	noLinks := func() map[string]bool { return nil }
	return &input{sources: []meter.Source{files}, close: files.Close, damage: files.Damage, lost: files.Lost, bytesRead: files.BytesRead, links: noLinks}, nil
}

func (o *runOptions) openInterfaces() (*input, error) {
	o.live.Decode = o.meter.Decode
	// The order of a biflow's first two packets decides who began it.
	o.live.ExactTimes = o.records.Nanoseconds || o.meter.Decode.Dedup > 0 || o.meter.Cache.Biflow
	live, err := capture.OpenLive(o.live.LiveConfig)
	if err != nil {
		return nil, err
	}
	o.records.Interfaces = func() (named []flowipfix.Interface) {
		for _, p := range live.Ports() {
			named = append(named, flowipfix.Interface{Index: p.Index, Name: p.Name})
		}
		return named
	}
	in := &input{close: live.Close, damage: func() []error { return nil }, links: live.Links, capabilities: live.Capabilities()}
	for _, s := range live.Sources() {
		in.sources = append(in.sources, s)
	}
	return in, nil
}
