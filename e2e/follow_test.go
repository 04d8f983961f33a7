package e2e_test

// This file tests the reading of what is still being written: live directories and pipes.

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// flowFrom returns a message with its template and one flow, from 192.0.2.1 and the given port.
func flowFrom(port int) []byte {
	return MessageOf(0, fmt.Sprintf("0002 0010 0100 0002 0008 0004 0007 0002  0100 000a c0000201 %04x", port))
}

// piped starts a program that reads from a pipe, and returns it with the other end.
func piped(t *testing.T, name string, args ...string) (*process, io.WriteCloser) {
	p := command(t, name, args...)
	in, err := p.StdinPipe()
	Must(t, err)
	return p.start(nil), in
}

func feed(t *testing.T, w io.Writer, content []byte) {
	t.Helper()
	_, err := w.Write(content)
	Must(t, err)
}

func TestAPipeIsShownWhenItPauses(t *testing.T) {
	t.Parallel()
	file := Write(t, "f.ipfix", flowFrom(4242))
	inputs := map[string][]byte{"pcap": CaptureOf(0, Ether(To4, UDP(1, 4739), Raw(0, 0, flowFrom(4242)...)))}
	for _, suffix := range []string{"ipfix", "ipfix.gz", "ipfix.bz2", "jsonl", "jsonl.gz", "xdr"} {
		out := temp(t, "f."+suffix)
		run(t, probe, "convert", "-o", out, file)
		inputs[suffix] = Read(t, out)
	}
	for _, tool := range []string{"gzip", "bzip2", "zstd"} {
		inputs[tool] = []byte(run(t, tool, "-c", file).out.String())
	}
	const documentEnd = 16 // bytes
	inputs["xdr"] = inputs["xdr"][:len(inputs["xdr"])-documentEnd]
	waiting := map[string]*process{}
	for kind, content := range inputs {
		for _, format := range dumpFormats {
			p, in := piped(t, probe, "dump", "--format", format, "-")
			feed(t, in, content)
			waiting[kind+" as "+format] = p
		}
	}
	for name, p := range waiting {
		if !HoldsSoon(func() bool { return strings.Contains(p.out.String(), "4242") }) {
			t.Errorf("%s is held back: %s", name, p.printed())
		}
	}

	first, in := piped(t, probe, "dump", "-n", "1", "-")
	feed(t, in, flowFrom(4242))
	first.wait(0).says("4242")

	collector := ListenUDP(t, InOwnNamespace)
	replay, in := piped(t, probe, "replay", "--export", collector.URL(), "-")
	feed(t, in, flowFrom(4242))
	Equal(t, "replayed", Table(collector.Await(t, 1), "sourceTransportPort"), "4242")
	Must(t, in.Close())
	replay.wait(0)
}

var dumpFormats = []string{"table", "json", "csv"}

func TestCSVOfAPausedPipeLosesNoLaterColumn(t *testing.T) {
	t.Parallel()
	p, in := piped(t, probe, "dump", "--format", "csv", "-")
	feed(t, in, []byte(`{"sourceTransportPort":4242}`+"\n"))
	p.await("4242")
	feed(t, in, []byte(`{"sourceTransportPort":1}`+"\n"+`{"vlanId":7}`+"\n"))
	Must(t, in.Close())
	p.wait(0).says("more columns")
	Equal(t, "CSV", singleSpaced(p.out.String()), "sourceTransportPort 4242 1 sourceTransportPort,vlanId ,7")
}

// portsIn returns the sorted lines of what `dump --format csv --fields sport` has printed, without the title.
func portsIn(p *process) []string {
	return slices.Sorted(slices.Values(strings.Fields(p.out.String())[1:]))
}

func TestACollectorsFlowsShowOnceThroughRotationAndACrash(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"tcp", "tls"} {
		dir := t.TempDir()
		dump := []string{"dump", "--format", "csv", "--fields", "sport"}
		follower := command(t, probe, append(dump, "--follow", "--from", "1970-01-02", dir)...).start(nil)
		var sent []string
		tlsKey, tlsCert := tlsPair(t, "test")
		for _, rotate := range []string{"1h", "300ms", "1h"} {
			listener, query := transport+"://127.0.0.1:0", ""
			if transport == "tls" {
				query = fmt.Sprintf("?ca=%s&cert=%s&key=%s", tlsCert, tlsCert, tlsKey)
			}
			collector, at := collect(t, dir, []string{listener + query},
				"--rotate", rotate, "--sync", "100ms", "--compress", "gzip", "--key", key, "--cert", cert)
			if query != "" {
				query += "&name=test"
			}
			var exporters []io.WriteCloser
			for range 3 {
				_, in := piped(t, probe, "replay", "--export", transport+"://"+at[0]+query, "-")
				exporters = append(exporters, in)
			}
			for range 3 {
				for _, in := range exporters {
					sent = append(sent, fmt.Sprint(1000+len(sent)))
					feed(t, in, fmt.Appendf(nil, `{"sourceTransportPort":%s,"flowEndSeconds":%q}`+"\n",
						sent[len(sent)-1], time.Now().UTC().Format("2006-01-02T15:04:05")))
				}
				for _, port := range sent {
					follower.await(port)
				}
				EqualSlices(t, "directory", portsIn(run(t, probe, append(dump, dir)...)), sent)
			}
			signed := []string{"convert", "--key", key, "--cert", cert, "-o", temp(t, "signed.ipfix"), dir}
			if rotate == "1h" { // the open files are still there
				command(t, probe, signed...).start(nil).finish().says("only sealed files go into signed output")
			}
			matched := Glob(t, dir, "[^.]*")
			EqualSlices(t, "wildcard", portsIn(run(t, probe, append(dump, matched...)...)), sent)
			Must(t, collector.Process.Kill())
			collector.finish()
		}
		Equal(t, "has signed files", len(Glob(t, dir, "*.p7s")) > 0, transport == "tls")
		Must(t, follower.Process.Signal(syscall.SIGINT))
		EqualSlices(t, "followed", portsIn(follower.wait(0)), sent)
	}
}

func TestFollowingEndsAtItsLimitAndWithItsReader(t *testing.T) {
	t.Parallel()
	file := Write(t, "f.ipfix", slices.Concat(flowFrom(1111), flowFrom(2222)))
	exits(t, 2, probe, "dump", "--follow", "--sort", "octets", file).says("neither --sort nor --to")
	run(t, probe, "dump", "--follow", "--from", "1970-01-01", "-n", "1", file).says("1111").neverSays("2222")

	p := command(t, probe, "dump", "--follow", "--format", "csv", file)
	r, w, err := os.Pipe()
	Must(t, err)
	p.Stdout = w
	p.start(nil)
	Must(t, w.Close())
	text := make([]byte, 1<<10)
	_, err = r.Read(text)
	Must(t, err)
	Contains(t, string(text), "start,end,proto,src,sport", "192.0.2.1,2222")
	Must(t, r.Close())
	p.wait(0)
}
