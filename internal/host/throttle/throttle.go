// Package throttle limits the rate of warnings about events that may repeat rapidly.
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
	last    time.Time // of the latest line
	skipped int       // events since that line
}

// Warn logs a warning, unless l has logged one within Interval. The next line that is logged gives
// the number of suppressed warnings as not_logged.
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
	l.last = time.Now()
	l.skipped = 0
}

// Error returns the attribute "error" for err, which must not be nil.
func Error(err error) slog.Attr { return slog.String("error", err.Error()) }
