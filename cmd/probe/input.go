package main

import (
	"context"

	"flowprobe/internal/capture"
	"flowprobe/internal/capture/pcapfile"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/meter"
)

// input is the source of a run's frames: capture files or interfaces.
type input struct {
	sources []meter.Source // one for each worker
	close   func()
	damage  func() []error         // returns the parts of the files that could not be read; none for interfaces
	links   func() map[string]bool // returns whether each interface is up; nil for files

	// Only files have these; they are nil for interfaces.
	lost      func() uint64 // returns the frames that were dropped when the files were captured
	bytesRead func() int64

	// capabilities must survive the drop of privileges, so that an interface that comes back can be reopened.
	capabilities []capability.Capability
}

// openInput opens the interfaces or the files, and completes the options with what it finds. The caller closes the
// input.
func (o *runOptions) openInput(ctx context.Context) (*input, error) {
	o.meter.Live = len(o.live.ports) > 0
	if o.meter.Live {
		return o.openInterfaces()
	}
	files, err := pcapfile.Open(ctx, o.files, o.matches...)
	if err != nil {
		return nil, err
	}
	o.files = files.Paths()
	o.captures = files.Seen()
	return &input{
		sources:   []meter.Source{files},
		close:     files.Close,
		damage:    files.Damage,
		links:     func() map[string]bool { return nil },
		lost:      files.Lost,
		bytesRead: files.BytesRead,
	}, nil
}

func (o *runOptions) openInterfaces() (*input, error) {
	o.live.Decode = o.meter.Decode
	// Biflows need exact times too: the order of the first two packets decides which end is the initiator.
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
	in := &input{
		close:        live.Close,
		damage:       func() []error { return nil },
		links:        live.Links,
		capabilities: live.Capabilities(),
	}
	for _, s := range live.Sources() {
		in.sources = append(in.sources, s)
	}
	return in, nil
}
