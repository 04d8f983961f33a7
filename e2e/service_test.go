package e2e_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestMetricsHealthRulesAndDashboard(t *testing.T) {
	t.Parallel()
	l, dir := newLab(t), t.TempDir()
	wire, collector := l.port("eth1"), ListenTCP(t, l.host.Do, loopbackCollector, true)
	p := l.run("-i", "eth1", "--out-dir", dir, "--export", collector.URL(), "--metrics", metricsAddress,
		"--idle-timeout", "10ms", "--sync", "10ms", "--timestamp", "http://127.0.0.1:9", "--on-seal", "true")
	Must(t, wire.Send(Ether(To4, UDP(1, 2)), Ether(Raw(0x88b5, 0))))
	l.awaitPage("/metrics", `flowprobe_output_delivered_records_total{output="`+dir+`"} 1`)
	_, page := l.awaitPage("/metrics", `flowprobe_output_delivered_records_total{output="`+collector.URL()+`"} 1`)
	for _, line := range []string{
		`frames_total{fate="metered"} 1`, `frames_total{fate="not_ip"} 1`, "received_bytes_total 120",
		`records_total{reason="idle_timeout"} 1`, "healthy 1",
	} {
		Contains(t, page, "\nflowprobe_"+line+"\n")
	}
	check := command(t, "promtool", "check", "metrics")
	check.Stdin = strings.NewReader(page)
	check.start(nil).wait(0)
	run(t, "promtool", "check", "rules", "--lint-fatal", "../packaging/monitoring/alerts.yml")
	names := regexp.MustCompile(`flowprobe_[a-z_]+`)
	for _, path := range append(Glob(t, "../packaging/monitoring", "*"), "../docs/configuration.md") {
		for _, name := range names.FindAllString(string(Read(t, path)), -1) {
			isServed := strings.Contains(page, "# TYPE "+name+" ")
			if want := !strings.HasPrefix(name, "flowprobe_collector_"); isServed != want {
				t.Errorf("%s names %s; served by `probe run`: got %t, want %t", path, name, isServed, want)
			}
		}
	}
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	Must(t, json.Unmarshal(Read(t, "../packaging/monitoring/dashboard.json"), &dashboard))
	queries := "groups:\n- name: dashboard\n  rules:\n" // promtool checks queries only as rules
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			query := strings.ReplaceAll(target.Expr, "$__rate_interval", "1m")
			queries += fmt.Sprintf("  - {record: panel%d_%d, expr: '%s'}\n", i, j, query)
		}
	}
	run(t, "promtool", "check", "rules", Write(t, "queries.yml", []byte(queries))).says("12 rules")

	status, _ := l.awaitPage("/healthz", "ok")
	Equal(t, "status when healthy", status, "200")
	collector.Stop()
	Must(t, l.host.LinkSetDown(netlab.Named("eth1")))
	l.awaitPage("/healthz", "interface eth1 is down")
	status, _ = l.awaitPage("/healthz", "output "+collector.URL()+" is failing")
	Equal(t, "status when not", status, "503")
	ListenTCP(t, l.host.Do, loopbackCollector, true)
	p.stop()
}

func TestHangUpChangesTheKeyAndLosesNoPacket(t *testing.T) {
	t.Parallel()
	l, dir := newLab(t), t.TempDir()
	oldKey, oldCert := keygen(t, "--name", "old")
	newKey, newCert := keygen(t, "--name", "new")
	anchors := Write(t, "anchors.crt", append(Read(t, oldCert), Read(t, newCert)...))
	wire := l.port("eth1")
	p := l.run("-i", "eth1", "--out-dir", dir, "--key", oldKey, "--cert", oldCert, "--rotate", "365d")
	stop := load(t, wire)
	Must(t, errors.Join(os.Rename(newKey, oldKey), p.Process.Signal(syscall.SIGHUP)))
	p.await("cannot reload").await("link=1:")
	Must(t, errors.Join(os.Rename(newCert, oldCert), p.Process.Signal(syscall.SIGHUP)))
	p.await("reloaded keys").await("link=2:")
	sent := uint64(stop())
	p.stop()
	var signers []string
	for _, f := range verify(t, 0, "--ca", anchors, dir).Files {
		signers = append(signers, f.Signer)
	}
	Equal(t, "signers", fmt.Sprint(signers), "[CN=old CN=new CN=new]")
	Equal(t, "packets", PacketsIn(Dump(t, dir)), sent)
}

func TestSystemdIsToldOfReadinessAndLife(t *testing.T) {
	t.Parallel()
	l, path := newLab(t), temp(t, "notify")
	socket, err := net.ListenPacket("unixgram", path)
	Must(t, errors.Join(err, socket.SetDeadline(time.Now().Add(time.Minute))))
	t.Cleanup(func() { _ = socket.Close() })
	next := func() string {
		buf := make([]byte, 100)
		n, _, err := socket.ReadFrom(buf)
		Must(t, err)
		return string(buf[:n])
	}
	config := Write(t, "probe.yaml", []byte("interface: lo\nlog-format: json\nout-dir: "+t.TempDir()))
	p := command(t, probe, "run", "--config", config, "--ring-size", "1MB")
	p.Env = append(os.Environ(), "NOTIFY_SOCKET="+path, "WATCHDOG_USEC=900000")
	p.start(l.host)
	Equal(t, "messages", next()+" "+next(), "READY=1 WATCHDOG=1")
	Equal(t, "every line is JSON", Table(ParseRecords(t, p.stop().err.String()), "frames"), "0 received = 0 metered")
	for message := ""; message != "STOPPING=1"; {
		message = next()
	}
}

func TestTheShippedConfigIsRightWithEveryKeySet(t *testing.T) {
	t.Parallel()
	shipped := "../packaging/probe.yaml"
	exits(t, 2, probe, "run", "--config", shipped, "--check-config").says("-i IFACE")
	all := regexp.MustCompile(`(?m)^#([a-z]|  -)`).ReplaceAll(Read(t, shipped), []byte("$1"))
	run(t, probe, "run", "--config", Write(t, "all.yaml", all), "--key", key, "--cert", cert, "--on-seal", "true",
		"--check-config").says("valid")
	exits(t, 2, probe, "run", "--config", Write(t, "typo.yaml", []byte("# x\nout_dir: y"))).
		says(`typo.yaml: line 2: unknown key "out_dir" (did you mean "out-dir"?)`)
}

func TestHelpHasExamplesAndTyposGetSuggestions(t *testing.T) {
	t.Parallel()
	const commands = "demo run keygen verify sign dump top convert collect replay check version"
	for name := range strings.FieldsSeq(commands) {
		run(t, probe, name, "--help").says("Examples:\n  probe " + name)
	}
	exits(t, 2, probe, "verfy", "--ca", "x").says(`did you mean "verify"?`)
	exits(t, 2, probe, "run", "--outdir", "x").says(`did you mean "--out-dir"?`)
}

// onTerminal gives a process that has not been started a terminal of 80 columns for its standard output and error.
// p.err gets all that is written there. The text may arrive after the process has ended.
func onTerminal(t *testing.T, p *process) {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	Must(t, err)
	fd := int(master.Fd())
	number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	Must(t, err)
	Must(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	Must(t, unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	Must(t, err)
	t.Cleanup(func() { _, _ = terminal.Close(), master.Close() })
	p.Stdout, p.Stderr = terminal, terminal
	p.Env = append(os.Environ(), "TERM=xterm", "NO_COLOR=")
	go func() { _, _ = io.Copy(&p.err, master) }()
}

// transient matches what leaves no text on a terminal: the status display, which is drawn with line wrapping off and
// then erased, and control sequences and carriage returns.
var transient = regexp.MustCompile(`(?s)\x1b\[\?7l.*?\x1b\[\?7h\r\n|\x1b\[[\d;]*[A-Za-z]|\r`)

// lastingText returns the text that remains on a terminal after a process has written output to it. Whether a run lasts
// long enough to draw its status depends on the machine, but this text does not.
func lastingText(output string) string { return transient.ReplaceAllString(output, "") }

func TestTerminalsGetAStatusAndColourUnlessRefused(t *testing.T) {
	t.Parallel()
	l, dir := newLab(t), t.TempDir()
	wire := l.port("eth1")
	p := command(t, probe, "run", "-i", "eth1", "--out-dir", dir, "--rotate", "300ms", "--idle-timeout", "10m",
		"--ring-size", "1MB")
	onTerminal(t, p)
	p.start(l.host).await("capturing")
	Must(t, wire.Send(NewFlows(3)...))
	p.await("3 open (0% of the cache)").await("█").await("last file flows-").stop()
	lasting := lastingText(p.await("3 received").err.String())
	Contains(t, lasting, "capturing", "3 received")
	if strings.ContainsAny(lasting, "█\x1b") {
		t.Errorf("the status or a control sequence is left in:\n%q", lasting)
	}
	for noColour, coloured := range map[string]bool{"": true, "1": false} {
		p := command(t, probe, "verify", "--ca", cert, dir)
		onTerminal(t, p)
		p.Env = append(p.Env, "NO_COLOR="+noColour)
		p.start(nil).await("VERIFIED").saysOnlyIf(coloured, "\x1b[32m")
	}
}

func TestClosedPipes(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, pcapOf(t, NewFlows(5000)...))
	Equal(t, "dump ends quietly", run(t, "sh", "-c", `"$0" dump "$1" | head -1`, probe, flows).err.String(), "")
	r, w, err := os.Pipe()
	Must(t, errors.Join(err, r.Close()))
	dir := t.TempDir()
	p := command(t, probe, "run", "-r", demoPcap(t), "--out-dir", dir, "--rotate", "100ms")
	p.Stderr = w
	p.start(nil).wait(0)
	Equal(t, "a run outlives its log", PacketsIn(Dump(t, dir)), 368)
}
