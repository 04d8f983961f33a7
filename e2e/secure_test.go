package e2e_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/host/sctp"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestDTLSToOpenSSL(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	clientKey, clientCert := tlsPair(t, "client")
	capture := demoPcap(t)
	client := "&cert=" + clientCert + "&key=" + clientKey
	serve := func(host string) (server *process, url string) {
		port := FreePort(t)
		server = command(t, "openssl", "s_server", "-dtls1_2", "-quiet", "-accept", host+":"+port,
			"-key", serverKey, "-cert", serverCert, "-Verify", "1", "-verify_return_error", "-CAfile", clientCert)
		_, err := server.StdinPipe() // it would close a session at the end of its input
		Must(t, err)
		server.start(nil)
		awaitDrained(t, port)
		return server, "dtls://" + host + ":" + port + "?"
	}
	server, url := serve("127.0.0.1")
	flows, _ := meter(t, capture)

	// The replay sends the flows twice: from the file, and from its standard input once it has renewed its keys.
	// The rate keeps it from holding back the file's records until a message is full.
	url += "refresh=2s&timeout=1m&ca=" + serverCert + client
	replay := command(t, probe, "replay", "--rate", "100", "--export", url, flows, "-")
	input, err := replay.StdinPipe()
	Must(t, err)
	replay.start(nil)
	Eventually(t, "the server has seen two handshakes", func() bool {
		return strings.Count(server.err.String(), "verify return:1") >= 2
	})
	_, err = input.Write(Read(t, flows))
	Must(t, errors.Join(err, input.Close()))
	replay.wait(0)
	received := func() string { return Write(t, "s.ipfix", []byte(server.out.String())) }
	Eventually(t, "the server has every record", func() bool { return len(Dump(t, received())) == 16 })
	Equal(t, "flows", ByTuple(foreignRecords(t, received())), ByTuple(slices.Repeat(Dump(t, flows), 2)))

	for _, c := range []struct{ host, options, cause string }{
		{"127.0.0.1", "ca=" + serverCert + "&name=other" + client, "not other"},
		{"127.0.0.2", "ca=" + serverCert + client, "not 127.0.0.2"},
		{"127.0.0.1", "ca=" + clientCert + client, "unknown authority"},
		{"127.0.0.1", "ca=" + serverCert, "alert"},
	} {
		givesUp(t, func(timeout string) []string {
			// Each try needs a new server: OpenSSL keeps waiting for a client that gave up during the handshake.
			server, url = serve(c.host)
			return []string{"run", "-r", capture, "--export", url + c.options + "&timeout=" + timeout}
		}, c.cause, "0 records delivered, 8 lost")
		Equal(t, "what the server got", server.out.String(), "")
	}
}

func TestOnlyTheAllowedNamesMayConnect(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	goodKey, goodCert := tlsPair(t, "good")
	otherKey, otherCert := tlsPair(t, "other")
	both := Write(t, "ca", append(Read(t, goodCert), Read(t, otherCert)...))
	messages := slices.Concat(
		MessageOf(0, "0002 000c 0100 0001 0007 0002 0100 0006 0035"), MessageOf(1, "0100 0006 0050"))
	for scheme, version := range map[string]string{"tls": "-tls1_2", "dtls": "-dtls1_2"} {
		dir := t.TempDir()
		options := "cert=" + serverCert + "&key=" + serverKey + "&ca=" + both + "&allow-name=x,GOOD"
		p, at := collect(t, dir, []string{scheme + "://127.0.0.1:0?" + options})
		connect := func(flags ...string) *process {
			args := []string{"s_client", version, "-connect", at[0], "-CAfile", serverCert, "-verify_return_error"}
			client := command(t, "openssl", append(args, flags...)...)
			client.Stdin = bytes.NewReader(messages)
			return client.start(nil).finish()
		}
		connect("-cert", goodCert, "-key", goodKey).wait(0)
		connect("-cert", otherCert, "-key", otherKey).says("alert")
		connect().says("alert")
		p.await("allow-name has none of the certificate's names: CN=other").stop().says("2 not allowed")
		Equal(t, scheme+" records", Table(Dump(t, dir), "sourceTransportPort"), "53\n80")
		run(t, probe, "verify", "--ca", cert, dir)
		protocol := map[string]string{"tls": "6", "dtls": "17"}[scheme]
		run(t, "ipfixDump", "--data", "-i", Glob(t, dir, scheme+"-*.ipfix")[0]).
			says("exporterCertificate", "exportTransportProtocol : "+protocol)
	}
	exits(t, 2, probe, "collect", "--out-dir", t.TempDir(), "--listen", "tls://127.0.0.1:0?cert=a&key=b&allow-name=c").
		says("allow-name needs")
}

func TestAWildcardDTLSListenerAnswersFromTheAddressThatWasAsked(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	host := Host(t)
	for listen, to := range map[string]string{"0.0.0.0": "127.0.0.2", ":4740": "127.0.0.3"} {
		listener := "dtls://" + listen + "?cert=" + serverCert + "&key=" + serverKey
		p := command(t, probe, "collect", "--out-dir", t.TempDir(), "--listen", listener).start(host).await("listening")
		url := "dtls://" + to + "?name=server&ca=" + serverCert
		command(t, probe, "run", "-r", pcapOf(t, NewFlows(5000)...), "--export", url).start(host).wait(0)
		p.stop().says("5,000 stored")
	}
}

func TestAKernelWithoutSCTPGetsOneLine(t *testing.T) {
	t.Parallel()
	want := 0 // the exit status, and also the number of lines
	if sctp.Check() != nil {
		want = 1
	}
	for _, args := range [][]string{
		{"run", "-r", "x", "--export", "sctp://127.0.0.1"},
		{"collect", "--out-dir", "x", "--listen", "sctp://127.0.0.1"},
	} {
		said := exits(t, want, probe, append(args, "--check-config")...).err.String()
		Equal(t, "lines in "+said, strings.Count(said, "\n"), want)
		Equal(t, "mentions of the cause in "+said, strings.Count(said, "this kernel has no SCTP"), want)
	}
}
