package service_test

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"flowprobe/internal/host/service"
	. "flowprobe/internal/lab/testenv"
)

func TestSystemdIsFedOnlyWhileTheProbeIsAlive(t *testing.T) {
	path := filepath.Join(t.TempDir(), "notify")
	socket, err := net.ListenPacket("unixgram", path)
	Must(t, errors.Join(err, socket.SetDeadline(time.Now().Add(time.Minute))))
	t.Cleanup(func() { _ = socket.Close() })
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "3000")
	var asked atomic.Int64
	hangUps := make(chan os.Signal)
	reloaded := make(chan struct{})
	aliveOnce := func() bool { return asked.Add(1) == 2 }
	reload := func() error {
		close(reloaded)
		return nil
	}
	stop := service.Serve(t.Context(), hangUps, aliveOnce, reload)
	hangUps <- syscall.SIGHUP
	<-reloaded
	Eventually(t, "the watchdog has asked five times", func() bool { return asked.Load() > 4 })
	stop()
	for _, want := range []string{"READY=1", "WATCHDOG=1", "STOPPING=1"} {
		buf := make([]byte, 100)
		n, _, err := socket.ReadFrom(buf)
		Must(t, err)
		Equal(t, "message", string(buf[:n]), want)
	}
}

func TestAnUnknownUserIsNamed(t *testing.T) {
	_, err := service.LookupUser("no-such-user")
	Fails(t, err, "run as no-such-user: no such user")
}
