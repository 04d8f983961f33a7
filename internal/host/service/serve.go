package service

import (
	"context"
	"log/slog"
	"os"
	"sync"
)

// Serve starts goroutines that call reload at each signal from hangUps, and that report to systemd
// as Supervise does. They run until ctx ends or stop is called. stop waits for them.
func Serve(ctx context.Context, hangUps <-chan os.Signal, alive func() bool, reload func() error) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var serving sync.WaitGroup
	serving.Go(func() { Supervise(ctx, alive) })
	serving.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangUps:
			}
			if err := reload(); err != nil {
				slog.Error("cannot reload: keeping what was loaded before", "error", err)
			} else {
				slog.Info("reloaded keys and certificates")
			}
		}
	})
	return func() {
		cancel()
		serving.Wait()
	}
}
