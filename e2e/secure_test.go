package e2e_test

import (
	"io"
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
	capture, client := demoPcap(t), "&cert="+clientCert+"&key="+clientKey
	serve := func(host string) (*process, string) {
		port := FreePort(t)
		server := command(t, "openssl", "s_server", "-dtls1_2", "-quiet", "-accept", host+":"+port, "-key", serverKey, "-cert", serverCert,
			"-Verify", "1", "-verify_return_error", "-CAfile", clientCert)
		_, err := server.StdinPipe()
		Must(t, err)
		return server.start(nil), "dtls://" + host + ":" + port + "?"
	}
	server, url := serve("127.0.0.1")
	flows, _ := meter(t, capture)
	run(t, probe, "replay", "--rate", "3", "--export", url+"refresh=2s&ca="+serverCert+client, flows) // long enough for new keys
	Eventually(t, "the server has every record", func() bool { return len(Dump(t, Write(t, "s.ipfix", []byte(server.out.String())))) == 8 })
	Equal(t, "flows", ByTuple(foreignRecords(t, Write(t, "s.ipfix", []byte(server.out.String())))), ByTuple(Dump(t, flows)))
	Equal(t, "handshakes", strings.Count(server.err.String(), "verify return:1") >= 2, true)

	for _, c := range [][3]string{
		{"127.0.0.1", "ca=" + serverCert + "&name=other" + client, "not other"}, {"127.0.0.2", "ca=" + serverCert + client, "not 127.0.0.2"},
		{"127.0.0.1", "ca=" + clientCert + client, "unknown authority"}, {"127.0.0.1", "ca=" + serverCert, "alert"},
	} {
		server, url := serve(c[0])
		givesUp(t, func(timeout string) []string {
			return []string{"run", "-r", capture, "--export", url + c[1] + "&timeout=" + timeout}
		}, c[2], "0 records delivered, 8 lost")
		Equal(t, "what the server got", server.out.String(), "")
	}
}

func TestOnlyTheAllowedNamesMayConnect(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	goodKey, goodCert := tlsPair(t, "good")
	otherKey, otherCert := tlsPair(t, "other")
	both := Write(t, "ca", append(Read(t, goodCert), Read(t, otherCert)...))
	for scheme, version := range map[string]string{"tls": "-tls1_2", "dtls": "-dtls1_2"} {
		dir := t.TempDir()
		p, at := collect(t, dir, []string{scheme + "://127.0.0.1:0?cert=" + serverCert + "&key=" + serverKey + "&ca=" + both + "&allow-name=x,GOOD"})
		connect := func(flags ...string) *process {
			client := command(t, "openssl", append([]string{"s_client", version, "-connect", at[0], "-CAfile", serverCert, "-verify_return_error"}, flags...)...)
			client.Stdin = io.MultiReader(strings.NewReader(string(MessageOf(0, "0002 000c 0100 0001 0007 0002 0100 0006 0035"))), strings.NewReader(string(MessageOf(1, "0100 0006 0050"))))
			return client.start(nil).finish()
		}
		connect("-cert", goodCert, "-key", goodKey).wait(0)
		connect("-cert", otherCert, "-key", otherKey).says("alert")
		connect().says("alert")
		p.await("allow-name has none of the certificate's names: CN=other").stop().says("2 not allowed")
		Equal(t, scheme+" records", Table(Dump(t, dir), "sourceTransportPort"), "53\n80")
		run(t, probe, "verify", "--ca", cert, dir)
		run(t, "ipfixDump", "--data", "-i", Glob(t, dir, scheme+"-*.ipfix")[0]).says("exporterCertificate", "exportTransportProtocol : "+map[string]string{"tls": "6", "dtls": "17"}[scheme])
	}
	exits(t, 2, probe, "collect", "--out-dir", t.TempDir(), "--listen", "tls://127.0.0.1:0?cert=a&key=b&allow-name=c").says("allow-name needs")
}

func TestAWildcardDTLSListenerAnswersFromTheAddressThatWasAsked(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "server")
	host := Host(t)
	for listen, to := range map[string]string{"0.0.0.0": "127.0.0.2", ":4740": "127.0.0.3"} {
		p := command(t, probe, "collect", "--out-dir", t.TempDir(), "--listen", "dtls://"+listen+"?cert="+serverCert+"&key="+serverKey).start(host).await("listening")
		command(t, probe, "run", "-r", pcapOf(t, NewFlows(5000)...), "--export", "dtls://"+to+"?name=server&ca="+serverCert).start(host).wait(0)
		p.stop().says("5,000 stored")
	}
}

func TestAKernelWithoutSCTPGetsOneLine(t *testing.T) {
	t.Parallel()
	want := map[bool]int{true: 0, false: 1}[sctp.Check() == nil]
	for _, args := range [][]string{{"run", "-r", "x", "--export", "sctp://127.0.0.1"}, {"collect", "--out-dir", "x", "--listen", "sctp://127.0.0.1"}} {
		said := exits(t, want, probe, append(args, "--check-config")...).err.String()
		Equal(t, said, [2]int{strings.Count(said, "\n"), strings.Count(said, "this kernel has no SCTP")}, [2]int{want, want})
	}
}
