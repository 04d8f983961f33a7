package e2e_test

// The manual shows commands with their output in `console` blocks. These tests run them, and
// `go test ./e2e -run Manual -update` puts today's output into the pages.

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

var update = flag.Bool("update", false, "write the manual's sample capture and the output in its pages anew")

const samplePath = "../docs/sample.pcap.gz"

var sampleStart = time.Date(2026, 1, 31, 13, 50, 0, 0, time.UTC)

// officeTraffic returns the manual's sample: a quarter of an hour in which three PCs browse, one of them fetches an
// update, and a stranger scans the router.
func officeTraffic() []Packet {
	var packets []Packet
	add := func(second int, frames ...[]byte) {
		start := sampleStart.Add(time.Duration(second) * time.Second)
		packets = append(packets, Spaced(start, 4*time.Millisecond, frames...)...)
	}
	visit := func(second int, client, name, server string, segments int) {
		const resolver, typeA = "192.0.2.53", 1
		port := uint16(50000 + second)
		connection := Connect(Stack(), client, server, port, 443)
		add(second, slices.Concat([][]byte{
			Ether(IP(client, resolver), UDP(port, 53), Raw(0, 0, Question(name, typeA)...)),
			Ether(IP(resolver, client), UDP(53, port), Raw(0, 0, Answer(name, typeA, server)...)),
		}, connection.Download(Records(HelloTo(name)), Records(ServerHello(ALPN("h2"))), segments))...)
	}
	visit(5, "192.0.2.10", "www.example.com", "198.51.100.7", 60)
	visit(130, "192.0.2.11", "mail.example.net", "198.51.100.25", 25)
	visit(320, "192.0.2.10", "www.example.com", "198.51.100.7", 90)
	visit(420, "192.0.2.12", "updates.example.org", "203.0.113.20", 1200)
	visit(610, "192.0.2.11", "mail.example.net", "198.51.100.25", 40)
	visit(880, "192.0.2.12", "www.example.com", "198.51.100.7", 30)
	for port := range uint16(40) {
		add(660+int(port), Ether(IP("203.0.113.66", "192.0.2.1"), TCP(44444, 20+port, 0x02, 1)))
	}
	slices.SortStableFunc(packets, func(a, b Packet) int { return a.Time.Compare(b.Time) })
	return packets
}

// checkSample fails unless the stored sample is what officeTraffic builds.
func checkSample(t *testing.T) {
	capture := Pcap(officeTraffic())
	if *update {
		var packed bytes.Buffer
		w, _ := gzip.NewWriterLevel(&packed, gzip.BestCompression)
		_, err := w.Write(capture)
		Must(t, errors.Join(err, w.Close(), os.WriteFile(samplePath, packed.Bytes(), 0o644)))
	}
	r, err := gzip.NewReader(bytes.NewReader(Read(t, samplePath)))
	Must(t, err)
	stored, err := io.ReadAll(r)
	Must(t, err)
	EqualSlices(t, "the stored sample (-update writes it)", stored, capture)
}

// readersDirectory returns a working directory with the sample. Pages other than the tutorial start where it ends,
// with a key and the signed directory `flows`.
func readersDirectory(t *testing.T, page string) workspace {
	w := workspace{t.TempDir(), probe}
	Must(t, os.Mkdir(filepath.Join(w.dir, "docs"), 0o700))
	Must(t, os.WriteFile(filepath.Join(w.dir, "docs/sample.pcap.gz"), Read(t, samplePath), 0o600))
	switch filepath.Base(page) {
	case "tutorial.md", "README.md":
		return w
	case "overload.md":
		flood := Pcap(Spaced(sampleStart, time.Microsecond, spoofedFlood(50_000)...))
		Must(t, os.WriteFile(filepath.Join(w.dir, "flood.pcap"), flood, 0o600))
	}
	w.shell(t, `probe keygen --key probe.key --cert probe.crt --name office &&
		probe run -r docs/sample.pcap.gz --apps all --out-dir flows --key probe.key --cert probe.crt \
		2>probe.log`).wait(0)
	return w
}

// spoofedFlood returns n packets to one host, each from a source of its own.
func spoofedFlood(n int) (frames [][]byte) {
	first := Ether(IP("198.18.0.0", "192.0.2.2"), UDP(1024, 9))
	const lowSourceOctets, sourcePort = 28, 34 // offsets in the frame
	for i := range n {
		frame := slices.Clone(first)
		copy(frame[lowSourceOctets:], []byte{byte(i), byte(i >> 8)})
		copy(frame[sourcePort:], []byte{byte(i >> 8), byte(i)})
		frames = append(frames, frame)
	}
	return frames
}

var (
	consoleBlock = regexp.MustCompile("(?s)```console\n(.*?)```")
	// varying matches what differs between two runs: the time of day in a log, digests, ids, and the run's duration.
	varying = regexp.MustCompile(`(?m)^time=\S+|\b[0-9a-f]{32,64}\b|^time {2,}\S+`)
)

// transcript runs the commands of a console block, and returns the block as the terminal would show it.
func (w workspace) transcript(t *testing.T, block string) string {
	var shown strings.Builder
	for line := range strings.Lines(block) {
		if commandLine, ok := strings.CutPrefix(line, "$ "); ok {
			if shown.Len() > 0 && !strings.HasPrefix(lastLine(shown.String()), "$ ") {
				shown.WriteString("\n")
			}
			shown.WriteString(line)
			shown.WriteString(w.shell(t, "exec 2>&1; "+commandLine).wait(0).out.String())
		}
	}
	return shown.String()
}

func lastLine(text string) string {
	text = strings.TrimSuffix(text, "\n")
	return text[strings.LastIndexByte(text, '\n')+1:]
}

func TestTheManualShowsWhatItsCommandsPrint(t *testing.T) {
	t.Parallel()
	checkSample(t)
	blocks := 0
	for _, page := range append(Glob(t, "../docs", "*.md"), "../README.md") {
		text := string(Read(t, page))
		if !consoleBlock.MatchString(text) {
			continue
		}
		w := readersDirectory(t, page)
		updated := consoleBlock.ReplaceAllStringFunc(text, func(fenced string) string {
			blocks++
			want := consoleBlock.FindStringSubmatch(fenced)[1]
			got := w.transcript(t, want)
			if varying.ReplaceAllString(got, "") == varying.ReplaceAllString(want, "") {
				return fenced
			}
			if !*update {
				t.Errorf("%s shows:\n%s\nThe commands print:\n%s", page, want, got)
			}
			return "```console\n" + got + "```"
		})
		if *update {
			Must(t, os.WriteFile(page, []byte(updated), 0o644))
		}
	}
	AtLeast(t, "console blocks", blocks, 15)
}
