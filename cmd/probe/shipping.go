package main

import (
	"context"
	"fmt"

	"flowprobe/internal/archive/ship"
	"flowprobe/internal/cli/units"
)

// findProgram sets o.program to the program of --on-seal, if that flag is given. It fails unless the current user can
// run the program, so it is called again once privileges are dropped.
func (o *fileOptions) findProgram() (err error) {
	if o.onSeal == "" {
		return nil
	}
	if o.program, err = ship.FindProgram(o.onSeal); err != nil {
		return usageError("--on-seal: " + err.Error())
	}
	return nil
}

// onSealed asks for the time-stamp token of the file of -w, and queues the file for shipping.
func (o *runOptions) onSealed(path string, digest []byte) {
	o.out.store.Stamper.Add(path, digest)
	o.out.shipper.Add(path)
}

// finishShipping waits for the last files. If a signal has ended the run, as it does for live capture, it waits only
// briefly. Otherwise it waits for all files, or until a signal ends ctx.
func (o *runOptions) finishShipping(ctx context.Context) {
	if o.meter.Live || ctx.Err() != nil {
		o.out.shipper.Close(context.WithoutCancel(ctx), true)
	} else {
		o.out.shipper.Close(ctx, false)
	}
}

// unshipped returns an error if a run from a file has left files unshipped.
func (o *runOptions) unshipped() error {
	stats := o.out.shipper.Stats()
	switch {
	case stats == nil || o.meter.Live:
		return nil
	case stats.Waiting > 0 && o.write != "":
		return fmt.Errorf("%s is complete, but not shipped (run %s on it by hand)", o.write, o.out.onSeal)
	case stats.Waiting > 0:
		return fmt.Errorf("shipping stopped with %s waiting: the next run on %s goes on from there",
			units.Counted(stats.Waiting, "file"), o.out.store.Dir)
	case stats.Deleted > 0:
		return fmt.Errorf("retention deleted %s before shipping (raise --keep-size)",
			units.Counted(stats.Deleted, "file"))
	}
	return nil
}

// summarizeShipping prints the summary's line about --on-seal, if that flag is given.
func (o *fileOptions) summarizeShipping() {
	if stats := o.shipper.Stats(); stats != nil {
		summaryLine("shipped", stats.Describe())
	}
}
