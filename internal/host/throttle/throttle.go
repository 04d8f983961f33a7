// Package throttle logs what may happen in a loop at a limited rate.
package throttle

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Interval is the least time between two lines of one Log.
const Interval = 10 * time.Second

// Log stands for one kind of event. The zero value is ready, and may be used
// by several goroutines.
type Log struct {
	mu      sync.Mutex
	last    time.Time
	skipped int
}

// Warn logs the event, or counts it toward the next line.
func (l *Log) Warn(message string, attrs ...slog.Attr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.last) < Interval {
		l.skipped++
		return
	}
	if l.skipped > 0 {
		attrs = append(attrs, slog.Int("not_logged", l.skipped))
	}
	slog.LogAttrs(context.Background(), slog.LevelWarn, message, attrs...)
	l.last, l.skipped = time.Now(), 0
}

// Error is the attribute for a cause.
func Error(err error) slog.Attr { return slog.String("error", err.Error()) }
