package service

import (
	"context"
	"log/slog"
	"net"
	"os"
	"strconv"
	"time"
)

// Notify sends systemd a state such as READY=1, if NOTIFY_SOCKET is set. A failure is only logged.
func Notify(state string) {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" {
		return
	}
	conn, err := net.Dial("unixgram", path)
	if err == nil {
		_ = conn.SetDeadline(time.Now().Add(time.Second)) // the socket is new
		_, err = conn.Write([]byte(state))
		_ = conn.Close()
	}
	if err != nil {
		slog.Warn("cannot notify systemd", "error", err)
	}
}

// Supervise tells systemd that the service is ready, feeds its watchdog whenever alive reports
// true, and tells it of the stop when ctx ends. It returns only then.
func Supervise(ctx context.Context, alive func() bool) {
	Notify("READY=1")
	defer Notify("STOPPING=1")
	var feeding <-chan time.Time
	if micros, err := strconv.ParseUint(os.Getenv("WATCHDOG_USEC"), 10, 48); err == nil && micros > 0 {
		feeding = time.Tick(time.Duration(micros) * time.Microsecond / 3)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-feeding:
			if alive() {
				Notify("WATCHDOG=1")
			}
		}
	}
}
