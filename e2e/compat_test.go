package e2e_test

// These tests build each released commit from the history, and hold today's binary to what that release did.
// compat_outline_test.go says what is compared, and compat_stored_test.go continues the releases' files.

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// The released commits. A new release is added here and to releases.
const (
	firstRelease  = "546c46b"
	secondRelease = "a24f148"
)

// release is a released commit, and its binary once a test has asked for it.
type release struct {
	commit string
	build  sync.Once
	binary string
	err    error
}

var releases = []*release{{commit: firstRelease}, {commit: secondRelease}}

// eachRelease runs a test once for each release.
func eachRelease(t *testing.T, test func(t *testing.T, r *release)) {
	t.Parallel()
	if testing.Short() {
		t.Skip("builds the released commits")
	}
	for _, r := range releases {
		t.Run(r.commit, func(t *testing.T) {
			t.Parallel()
			Commit(t, r.commit)
			r.build.Do(r.compile)
			Must(t, r.err)
			test(t, r)
		})
	}
}

// compile builds the release beside today's binary, where TestMain removes both.
func (r *release) compile() {
	source := filepath.Join(filepath.Dir(probe), r.commit)
	r.binary = filepath.Join(source, "probe")
	const script = `mkdir "$2" && git -C "$0" archive "$1" | tar -x -C "$2" && cd "$2" && go build -o probe ./cmd/probe`
	build := exec.Command("sh", "-c", script, Project(), r.commit, source)
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		r.err = fmt.Errorf("build %s: %w\n%s", r.commit, err, out)
	}
}

// step is one line of a script that a release and today's binary each run in a directory of their own.
type step struct {
	line    string // for sh, in which `probe` is the binary
	prints  outputKind
	since   string // the first release that has the command, if the first one doesn't
	changed string // a release that gave another result, because its own was wrong
	advice  string // words of what docs/upgrading.md says about the change
	writes  string // a file that today's binary must write if the release does
}

var releasedScript = []step{
	{line: "probe keygen --key a.key --cert a.crt --name a"},
	{line: "probe keygen --key b.key --cert b.crt --name b"},
	{line: "probe keygen --key c.key --request c.csr", writes: "c.csr"},
	{line: "probe keygen --key a.key --cert a.crt"},

	{line: "probe run -r t.pcap -w f.ipfix --key a.key --cert a.crt", writes: "f.ipfix.p7s"},
	{line: "probe run -r t.pcap -w f.ipfix --key a.key --cert a.crt"},
	{line: "probe run -r t.pcap -w biflows.ipfix --biflow --no-sign"},
	{line: "probe run -r t.pcap -w apps.ipfix.gz --apps all --no-sign", since: secondRelease},
	{line: "probe run -r t.pcap --out-dir chain --rotate 500ms --idle-timeout 100ms --key a.key --cert a.crt"},
	{line: "probe run -r t.pcap --out-dir kept --rotate 500ms --keep-size 10K --key a.key --cert a.crt"},
	{line: "probe run -r t.pcap -w default-key.ipfix", writes: ".local/state/flowprobe/probe.crt"},
	{line: "probe run --config probe.yaml", writes: "configured.ipfix"},
	{line: "probe run --config probe.yaml --check-config --force"},
	{line: "probe run --config t.pcap"},
	{line: "head -c 5001 t.pcap | probe run -r - -w cut.ipfix --no-sign", writes: "cut.ipfix"},
	{line: "probe run -r f.ipfix -w none.ipfix"},
	{line: "probe run -r absent -w none.ipfix"},
	{line: "probe run -r t.pcap"},
	{line: "probe run -r t.pcap -w none.ipfix --filter 'port x y'"},
	{line: "probe run -r t.pcap --export 'tcp://127.0.0.1:9?timeout=1s'"},
	{line: "probe run -r t.pcap --out-dir tiny --keep-size 1K", changed: firstRelease, advice: "under 8 KB"},
	{line: "cp t.pcap own.pcap; probe run -r own.pcap -w own.pcap --force", changed: firstRelease, advice: "own input"},

	{line: "probe verify --ca a.crt chain"},
	{line: "probe verify --ca a.crt --format json chain f.ipfix", prints: jsonKeys},
	{line: "probe verify --ca a.crt --format json kept", prints: jsonKeys},
	{line: "probe verify --ca a.crt --format json --first 1 --last 99 chain", prints: jsonKeys},
	{line: "probe verify --ca b.crt --format json f.ipfix", prints: jsonKeys},
	{line: "probe verify --ca a.crt --format json biflows.ipfix absent", prints: jsonKeys},
	{line: "probe verify --ca a.crt --quiet chain", prints: sameLines, since: secondRelease},
	{line: "probe verify --ca absent chain"},
	{line: "probe verify chain"},

	{line: "probe dump f.ipfix", prints: sameLines},
	{line: "probe dump --format json f.ipfix biflows.ipfix configured.ipfix", prints: jsonValues},
	{line: "probe dump --format json apps.ipfix.gz", prints: jsonValues, since: secondRelease},
	{line: "probe dump --format json --all chain", prints: jsonKeys},
	{line: "probe dump --format json --filter 'tcp and port 443' --ca a.crt chain", prints: jsonValues},
	{line: "probe dump --format csv f.ipfix biflows.ipfix", prints: csvColumns},
	{line: "probe dump --format csv --fields sourceIPv4Address,octetDeltaCount f.ipfix", prints: csvColumns},
	{line: "probe dump --format csv --fields start,src,name apps.ipfix.gz", prints: csvColumns, since: secondRelease},
	{line: "probe dump --format csv --fields unknown f.ipfix", changed: firstRelease, advice: "no known field"},
	{line: "probe dump --from 2030-01-01 --to 2020-01-01 f.ipfix"},
	{line: "probe dump absent"},
	{line: "probe dump t.pcap"},

	{line: "probe top f.ipfix"},
	{line: "probe top --format json f.ipfix", prints: jsonValues, since: secondRelease},
	{line: "probe top --by src/24,dport --format json biflows.ipfix", prints: jsonValues, since: secondRelease},
	{line: "probe top --by proto --every 1s --format csv chain", prints: csvColumns, since: secondRelease},

	{line: "probe convert -o f.csv f.ipfix && cat f.csv", prints: csvColumns},
	{line: "probe convert -o f.jsonl f.ipfix && cat f.jsonl", prints: jsonKeys},
	{line: "grep -v @scopes f.jsonl", prints: jsonValues}, // the statistics count the file's own bytes
	{line: "probe convert -o f.xdr f.ipfix && probe dump --format json f.xdr", prints: jsonValues},
	{line: "probe convert -o back.ipfix f.jsonl && probe dump --format json back.ipfix", prints: jsonValues},
	{line: "probe convert -o f.parquet f.ipfix", writes: "f.parquet", since: secondRelease},
	{line: "probe convert -o f.txt f.ipfix"},
	{line: "probe convert -o f.csv f.ipfix"},

	{line: "cp -a chain gap && rm gap/*02.ipfix*"},
	{line: "probe verify --ca a.crt --format json gap", prints: jsonKeys},
	{line: "probe dump --ca a.crt --format json gap", prints: jsonValues, changed: firstRelease, advice: "with a gap"},
	{line: "probe convert --ca a.crt -o gap.jsonl gap", changed: firstRelease, advice: "with a gap"},
	{line: "probe convert --ca a.crt -o delivered.jsonl gap 2>/dev/null; true", writes: "delivered.jsonl"},
	{line: "probe sign --key b.key --cert b.crt gap", changed: firstRelease, advice: "all files or none"},
	{line: "probe sign --key b.key --cert b.crt chain", prints: sameLines},
	{line: "probe sign --key b.key --cert b.crt biflows.ipfix", writes: "biflows.ipfix.p7s"},

	{line: "echo x >>f.ipfix"},
	{line: "probe verify --ca a.crt --format json f.ipfix", prints: jsonKeys},
	{line: "probe dump --format json f.ipfix", prints: jsonValues},
	{line: "probe dump --ca a.crt f.ipfix"},
	{line: "probe sign --key b.key --cert b.crt f.ipfix"},
	{line: "probe replay --ca a.crt --export udp://127.0.0.1:9 f.ipfix"},

	{line: "probe check -i absent0"},
	{line: "probe collect --out-dir collected"},
	{line: "probe collect --out-dir collected --listen udp://127.0.0.1:0 --check-config"},
	{line: "probe version"},
	{line: "probe unknown"},
}

const releasedConfig = `read: [t.pcap]
write: configured.ipfix
no-sign: true
filter: not icmp
active-timeout: 1s
time: ns
`

// workspace is a directory with the script's inputs, and the binary that runs in it.
type workspace struct{ dir, binary string }

func newWorkspace(t *testing.T, binary string) workspace {
	w := workspace{t.TempDir(), binary}
	Must(t, os.WriteFile(filepath.Join(w.dir, "t.pcap"), Read(t, demoPcap(t)), 0o600))
	Must(t, os.WriteFile(filepath.Join(w.dir, "probe.yaml"), []byte(releasedConfig), 0o600))
	return w
}

// shell runs a line of the script to its end.
func (w workspace) shell(t *testing.T, line string) *process {
	p := command(t, "sh", "-c", line)
	p.Dir = w.dir
	p.Env = append(os.Environ(), "PATH="+filepath.Dir(w.binary)+":"+os.Getenv("PATH"), "HOME="+w.dir,
		"STATE_DIRECTORY=", "XDG_STATE_HOME=")
	return p.start(nil).finish()
}

func (w workspace) has(name string) bool {
	_, err := os.Stat(filepath.Join(w.dir, name))
	return err == nil
}

func TestScriptsForAReleaseKeepWorking(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		released, today := newWorkspace(t, r.binary), newWorkspace(t, probe)
		upgrading := strings.Join(strings.Fields(string(Read(t, "../docs/upgrading.md"))), " ")
		for _, s := range releasedScript {
			if s.since != "" && r.commit == firstRelease {
				continue
			}
			before, now := released.shell(t, s.line), today.shell(t, s.line)
			statusBefore, statusNow := before.ProcessState.ExitCode(), now.ProcessState.ExitCode()
			switch {
			case s.changed == r.commit && statusNow == statusBefore:
				t.Errorf("%s: the status is listed as changed, but is still %d", s.line, statusNow)
			case s.changed == r.commit:
				Contains(t, upgrading, s.advice)
			default:
				Equal(t, s.line+": status", statusNow, statusBefore)
				keepsLog(t, s.line, before.err.String(), now.err.String())
			}
			s.prints.compare(t, s.line, before.out.String(), now.out.String())
			if s.writes != "" && !today.has(s.writes) {
				t.Errorf("%s: did not write %s:\n%s", s.line, s.writes, &now.err)
			}
		}
	})
}

// Config keys are the flags' long names, so this covers them too.
func TestEveryReleasedCommandAndFlagIsStillThere(t *testing.T) {
	commandLine := regexp.MustCompile(`(?m)^  ([a-z]+)  +[A-Z]`)
	flagLine := regexp.MustCompile(`(?m)^ {2,6}((?:-\w, )?--[a-z-]+)`)
	flagsOf := func(t *testing.T, binary, name string) (flags []string) {
		for _, match := range flagLine.FindAllStringSubmatch(run(t, binary, name, "--help").out.String(), -1) {
			flags = append(flags, strings.Split(match[1], ", ")...)
		}
		return flags
	}
	eachRelease(t, func(t *testing.T, r *release) {
		checked := 0
		for _, match := range commandLine.FindAllStringSubmatch(run(t, r.binary, "--help").out.String(), -1) {
			released := flagsOf(t, r.binary, match[1])
			keepsAll(t, "the flags of "+match[1], released, flagsOf(t, probe, match[1]))
			checked += len(released)
		}
		AtLeast(t, "flags that were checked", checked, 120)
	})
}

func TestLiveCaptureKeepsItsLogAndMetrics(t *testing.T) {
	observe := func(t *testing.T, binary, logFormat string) (log, metrics string) {
		l := newLab(t)
		wire := l.port("eth1")
		collector := ListenTCP(t, l.host.Do, loopbackCollector, true)
		p := command(t, binary, "run", "-i", "eth1", "--ring-size", "8MB", "--workers", "1", "--log-format", logFormat,
			"--out-dir", t.TempDir(), "--rotate", "365d", "--export", collector.URL(), "--metrics", metricsAddress)
		p.start(l.host).await("capturing")
		Must(t, wire.Send(Ether(To4, UDP(1, 2))))
		_, metrics = l.awaitPage("/metrics", `flowprobe_frames_total{fate="metered"} 1`)
		status, _ := l.awaitPage("/healthz", "ok")
		Equal(t, "status of /healthz", status, "200")
		return p.stop().err.String(), metrics
	}
	eachRelease(t, func(t *testing.T, r *release) {
		for _, logFormat := range []string{"text", "json"} {
			logBefore, metricsBefore := observe(t, r.binary, logFormat)
			logNow, metricsNow := observe(t, probe, logFormat)
			Contains(t, logBefore, "sealed")
			keepsLog(t, "live capture", logBefore, logNow)
			keepsAll(t, "metrics", metricOutline(t, metricsBefore), metricOutline(t, metricsNow))
		}
	})
}

func TestACollectorKeepsItsLogAndMetrics(t *testing.T) {
	observe := func(t *testing.T, binary string, flags ...string) (log, metrics string) {
		l := newLab(t)
		listen, export := authenticatedURLs(t)
		flags = append(flags, "--out-dir", t.TempDir(), "--rotate", "365d", "--listen", listen)
		p := command(t, binary, append([]string{"collect"}, flags...)...).start(l.host).await("listening")
		command(t, probe, "run", "-r", demoPcap(t), "--export", export).start(l.host).wait(0)
		p.await("sealed")
		if flags[0] == "--metrics" {
			_, metrics = l.awaitPage("/metrics", "flowprobe_collector_files_total 1")
		}
		return p.stop().err.String(), metrics
	}
	eachRelease(t, func(t *testing.T, r *release) {
		var flags []string
		if r.commit != firstRelease {
			flags = []string{"--metrics", metricsAddress}
		}
		logBefore, metricsBefore := observe(t, r.binary, flags...)
		logNow, metricsNow := observe(t, probe, "--metrics", metricsAddress)
		keepsLog(t, "collect", logBefore, logNow)
		Equal(t, "lines for one sealed file", strings.Count(logNow, "msg=sealed"), 1)
		if flags != nil {
			keepsAll(t, "metrics", metricOutline(t, metricsBefore), metricOutline(t, metricsNow))
		}
	})
}

// authenticatedURLs returns a collector's and an exporter's URL for TLS with certificates on both sides, which is what
// makes a collector sign its files.
func authenticatedURLs(t *testing.T) (listen, export string) {
	const address = "127.0.0.1:4740"
	serverKey, serverCert := tlsPair(t, "server")
	clientKey, clientCert := tlsPair(t, "client")
	listen = fmt.Sprintf("tls://%s?cert=%s&key=%s&ca=%s", address, serverCert, serverKey, clientCert)
	export = fmt.Sprintf("tls://%s?cert=%s&key=%s&ca=%s&name=server", address, clientCert, clientKey, serverCert)
	return listen, export
}
