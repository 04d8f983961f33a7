package stream_test

import (
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"flowprobe/internal/exporter"
	. "flowprobe/internal/lab/exporttest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestRetryIsTheLeastTimeBetweenAttempts(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	var attempts atomic.Int32
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			attempts.Add(1)
			_ = conn.Close()
		}
	}()
	e := Start(t, "tcp://"+l.Addr().String()+"?retry=1m", exporter.Config{})
	time.Sleep(time.Second)
	SendOneFlow(e)
	Equal(t, "drained", e.Drain(false), false)
	e.Close()
	Equal(t, "attempts", attempts.Load(), 1)
}

func TestWhatAStalledConnectionHoldsAtTheEndIsUnconfirmedOrSpooled(t *testing.T) {
	t.Parallel()
	deaf := ListenTCP(t, InOwnNamespace, "127.0.0.1:0", false)
	report := Export(t, deaf.URL()+"?timeout=500ms", exporter.Config{}, 0, 10000)
	t.Log(report.Describe())
	Equal(t, "delivered", report.Delivered.Records, 0)
	AtLeast(t, "unconfirmed", report.Unconfirmed.Records, 1)
	Equal(t, "undelivered", report.Undelivered(), 10000)
	cfg := WithSpool(t, 1<<30)
	Equal(t, "spooled", Export(t, deaf.URL()+"?timeout=500ms&resend=true", cfg, 0, 10000).Waiting.Records, 10000)
	InOrder(t, Dump(t, cfg.SpoolDir), 0)
	Equal(t, "connections", len(deaf.Streams()), 2)
}

// serve runs a TCP server that handles one connection at a time, and closes it once handle returns.
func serve(t *testing.T, handle func(conn *net.TCPConn, isFirst bool)) (url string) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	go func() {
		for isFirst := true; ; isFirst = false {
			conn, err := l.AcceptTCP()
			if err != nil {
				return
			}
			handle(conn, isFirst)
			_ = conn.Close()
		}
	}()
	return "tcp://" + l.Addr().String()
}

func TestWhatACollectorLeavesUnreadIsSentAgain(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		flows     int
		shutsDown bool
	}{{10000, true}, {300, false}} { // in the second case, the reset comes as the run ends
		var second Buffer
		url := serve(t, func(conn *net.TCPConn, isFirst bool) {
			if !isFirst {
				_, _ = io.Copy(&second, conn)
				return
			}
			_, _ = conn.Read(make([]byte, 1))
			time.Sleep(400 * time.Millisecond)
			if c.shutsDown {
				_ = conn.CloseWrite()
			}
		})
		report := Export(t, url+"?resend=true", exporter.Config{}, 0, c.flows)
		Equal(t, report.Describe(), report.Undelivered(), 0)
		Equal(t, "records", len(Dump(t, Write(t, "second.ipfix", []byte(second.String())))), c.flows)
	}
}

func TestARunEndsThoughEveryConnectionIsReset(t *testing.T) {
	t.Parallel()
	url := serve(t, func(conn *net.TCPConn, _ bool) {
		_, _ = conn.Read(make([]byte, 1))
		time.Sleep(200 * time.Millisecond)
	})
	report := Export(t, url+"?resend=true&timeout=2s", exporter.Config{}, 0, 10000)
	t.Log(report.Describe())
	Equal(t, "delivered", report.Delivered.Records, 0)
	Equal(t, "undelivered", report.Undelivered(), 10000)
	Equal(t, "resent", report.Resent, 0)
	Equal(t, "failing", report.Failing, true)
	Contains(t, report.Describe(), "reset")
}
