package e2e_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestLiveMetadataEqualsAFiles(t *testing.T) {
	t.Parallel()
	Root(t)
	var frames [][]byte
	for i, name := range []string{"MPLS", "ERSPAN", "VXLAN", "GTP"} {
		frames = append(frames, applications(tunnels[name], fmt.Sprint("198.51.100.", i))...)
	}
	varying := append([]string{"reverseFlowDeltaMilliseconds"}, times...)
	want := Without(flowsOf(t, pcapOf(t, frames...), "--apps", "all"), varying...)
	eachMethod(t, func(t *testing.T, l *lab) {
		wire := l.port("eth1")
		got, p := l.capture(func(*process) {
			l.deliver(wire, frames...)
			Equal(t, "in the metrics", l.metric(`metadata_read_total{protocol="quic"}`), 4)
		}, "-i", "eth1,index=1", "--workers", "4", "--apps", "all")
		p.says("workers=4", "+ 12 rtt; 0 given up")
		Equal(t, "records", Without(got, varying...), want)
	})
}

// A loopback device shows a hello as one frame, however long it is.
func TestTheLongestRealHelloLive(t *testing.T) {
	t.Parallel()
	protocols := []string{"h2"}
	for i := range 56 {
		protocols = append(protocols, fmt.Sprint(strings.Repeat("p", 250), i))
	}
	greet := func() error {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		client, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			return errors.Join(err, listener.Close())
		}
		go func() {
			_ = tls.Client(client, &tls.Config{ServerName: "live.example", NextProtos: protocols}).Handshake()
		}()
		server, err := listener.Accept()
		if err == nil {
			_, err = io.CopyN(io.Discard, server, 15000)
			defer func() { _ = server.Close() }()
		}
		return errors.Join(err, listener.Close(), client.Close())
	}
	eachMethod(t, func(t *testing.T, l *lab) {
		records, _ := l.capture(func(*process) { Must(t, l.host.Do(greet)) }, "-i", "lo", "--apps", "tls")
		Equal(t, "name", Table(records, "sslServerName"), "live.example")
	})
}
