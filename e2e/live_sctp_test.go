//go:build guest

package e2e_test

import (
	"errors"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"flowprobe/internal/host/sctp"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestSCTPFromSoftflowd(t *testing.T) {
	host, dir := Host(t), t.TempDir()
	capture := pcapOf(t, NewFlows(300)...)
	p := command(t, probe, "collect", "--listen", "sctp://127.0.0.1", "--out-dir", dir).start(host).await("listening")
	softflowd := command(t, "softflowd", "-d", "-r", filepath.Base(capture), "-v", "10", "-P", "sctp",
		"-n", "127.0.0.1:4739", "-c", "none", "-p", temp(t, "pid"))
	softflowd.Dir = filepath.Dir(capture)
	softflowd.start(host).wait(0)
	p.stop().says("1 session with")
	Equal(t, "packets", PacketsIn(Dump(t, dir)), 300)
	run(t, "ipfixDump", "--data", "-i", Glob(t, dir, "sctp-*.ipfix")[0]).says("exportTransportProtocol : 132")
}

func TestSCTPToSocat(t *testing.T) {
	host := Host(t)
	flows, _ := meter(t, pcapOf(t, NewFlows(3000)...))
	for listen, url := range map[string]string{
		"SCTP4-LISTEN:4739,bind=127.0.0.1": "sctp://127.0.0.1",
		"SCTP6-LISTEN:4740,bind=[::1]":     "sctp://[::1]:4740",
	} {
		socat := command(t, "socat", "-u", listen, "-").start(host)
		command(t, probe, "replay", "--export", url+"?timeout=1m", flows).start(host).wait(0).
			says("3,000 records delivered, 0 lost\n")
		received := foreignRecords(t, Write(t, "s.ipfix", []byte(socat.wait(0).out.String())))
		Equal(t, "flows", ByTuple(received), ByTuple(Dump(t, flows)))
	}
}

func TestEachSCTPMessageIsOneOfIPFIX(t *testing.T) {
	host := Host(t)
	var listener net.Listener
	Must(t, host.Do(func() (err error) {
		listener, err = sctp.Listen("127.0.0.1:4739")
		return err
	}))
	t.Cleanup(func() { _ = listener.Close() })
	capture := pcapOf(t, NewFlows(3000)...)
	p := command(t, probe, "run", "-r", capture, "--export", "sctp://127.0.0.1?size=5000").start(host)
	conn, err := listener.Accept()
	Must(t, err)
	raw, err := conn.(*net.TCPConn).SyscallConn()
	Must(t, err)
	var stream []byte
	for buf := make([]byte, 1<<17); ; {
		var n, flags int
		Must(t, raw.Read(func(fd uintptr) bool {
			n, _, flags, _, err = unix.Recvmsg(int(fd), buf, nil, 0)
			return !errors.Is(err, unix.EAGAIN)
		}))
		if n <= 0 {
			break
		}
		h, err := ipfix.ParseHeader(buf[:n])
		Must(t, err)
		Equal(t, "the IPFIX message's length, against the SCTP message's", h.Length, n)
		Equal(t, "the flag for the end of a record", flags&unix.MSG_EOR, unix.MSG_EOR)
		stream = append(stream, buf[:n]...)
	}
	Must(t, conn.Close())
	p.wait(0)
	Equal(t, "flows", strings.Count(ByTuple(Dump(t, Write(t, "s.ipfix", stream))), "\n"), 3000)
}

func TestAnSCTPCollectorThatHangs(t *testing.T) { testHangs(t, "sctp") }
