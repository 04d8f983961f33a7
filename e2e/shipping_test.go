package e2e_test

// This file tests --on-seal.

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// script stores a shell script that every user can run, and returns its path.
func script(t *testing.T, body string) string {
	path := filepath.Join(publicDir(t), "ship")
	// If this process wrote the file, a parallel test's fork could hold it open, and running it would fail.
	run(t, "sh", "-c", `printf '#!/bin/sh\n%s\n' "$1" >"$0"; chmod 755 "$0"`, path, body)
	return path
}

// farEnd is a directory, and a program that copies files there unless the file `down` exists beside it.
type farEnd struct{ dir, program, down, calls string }

func newFarEnd(t *testing.T) farEnd {
	notes := publicDir(t)
	f := farEnd{dir: publicDir(t), down: notes + "/down", calls: notes + "/calls"}
	f.program = script(t, fmt.Sprintf(`[ ! -e %s ] || { echo no route >&2; exit 7; }; cp "$@" %s && echo "$@" >>%s`,
		f.down, f.dir, f.calls))
	return f
}

// callsFor returns what farEnd.calls has after each of the files was shipped once, with the given companions.
func callsFor(files []string, suffixes ...string) (calls string) {
	for _, f := range files {
		calls += f
		for _, suffix := range suffixes {
			calls += " " + f + suffix
		}
		calls += "\n"
	}
	return calls
}

func TestARunFromAFileShipsEachFileOnceWithItsToken(t *testing.T) {
	t.Parallel()
	far, authority := newFarEnd(t), NewAuthority(t, "")
	flags := []string{"--compress", "gzip", "--timestamp", authority.URL.String()}
	dir, _, p := chainOf(t, 2, flags...)
	p.neverSays("shipped")
	Must(t, os.Remove(Glob(t, dir, "*.tsr")[1])) // the next start asks for it again
	config := Write(t, "probe.yaml", []byte("on-seal: "+far.program))
	again := append([]string{"run", "-r", demoPcap(t), "--out-dir", dir, "--config", config}, flags...)
	run(t, probe, again...).says("shipped  3 files, 0 waiting")
	run(t, probe, again...).says("shipped  1 file, 0 waiting")
	sealed := Glob(t, far.dir, "*.gz")
	byPosition := make([]string, len(sealed))
	for i := range sealed {
		byPosition[i] = Glob(t, dir, fmt.Sprintf("*%010d.ipfix.gz", i+1))[0]
	}
	Equal(t, "calls", string(Read(t, far.calls)), callsFor(byPosition, ".p7s", ".tsr"))
	Equal(t, "files at the far end", len(verify(t, 0, far.dir).Files), 4)
	run(t, probe, "verify", "--ca", cert, dir).neverSays(".shipped")
}

func TestASingleFileIsShippedInAnyFormat(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"-f.ipfix", "host:f.csv.gz", "f.jsonl"} {
		far := newFarEnd(t)
		p := command(t, probe, "run", "-r", demoPcap(t), "--write="+name, "--on-seal", far.program)
		p.Dir = t.TempDir()
		p.start(nil).wait(0).says("shipped  1 file, 0 waiting")
		Equal(t, "calls", string(Read(t, far.calls)), callsFor([]string{"./" + name}, ".p7s"))
		Equal(t, "files left behind", len(Glob(t, p.Dir, "*")), 2)
	}
}

func TestAProgramThatCannotRunIsRefused(t *testing.T) {
	t.Parallel()
	withMode := func(mode os.FileMode, content string) string {
		path := Write(t, "ship", []byte(content))
		Must(t, os.Chmod(path, mode))
		return path
	}
	dir := temp(t, "flows")
	for program, cause := range map[string]string{
		"no-such-program":                      "not found in $PATH",
		"rsync -a host:flows":                  "no arguments, and is run without a shell",
		t.TempDir():                            "is a directory",
		withMode(0o644, "#!/bin/sh\n"):         "permission denied",
		withMode(0o755, "cp $1 /tmp\n"):        "#!/bin/sh",
		withMode(0o755, "#!/bin/sh\r\nexit\n"): `its interpreter "/bin/sh\r"`,
	} {
		flags := []string{"--out-dir", dir, "--on-seal", program}
		exits(t, 2, probe, append([]string{"run", "-r", samplePath}, flags...)...).says(program, cause)
		exits(t, 2, probe, append([]string{"collect", "--listen", udpAndTCP[0], "--check-config"}, flags...)...).
			says(program, cause)
	}
	exits(t, 2, probe, "run", "-r", samplePath, "-w", "-", "--no-sign", "--on-seal", "true").says("needs files")
	Root(t)
	exits(t, 2, probe, "run", "-r", samplePath, "--out-dir", publicDir(t), "--user", "nobody", "--no-sign",
		"--on-seal", withMode(0o700, "#!/bin/sh\n")).says("permission denied")
}

func TestTheProgramInheritsNothing(t *testing.T) {
	t.Parallel()
	for _, user := range [][]string{nil, {"--user", "nobody", "--mirror"}} {
		l, notes := newLab(t), filepath.Join(publicDir(t), "notes")
		l.port("eth1")
		program := script(t, "echo noise; echo noise >&2; exec >"+notes+`; cat /proc/self/status; env
			echo descriptors $(ls /proc/self/fd); readlink /proc/self/fd/0`)
		p := command(t, probe, append([]string{"run", "-i", "eth1", "--ring-size", "1MB", "--no-sign",
			"--out-dir", publicDir(t), "--on-seal", program}, user...)...)
		p.Env = append(os.Environ(), "NOTIFY_SOCKET="+temp(t, "absent"), "WATCHDOG_USEC=9000000", "KEPT=yes")
		p.ExtraFiles = []*os.File{nil, nil, os.Stdin}
		p.start(l.host).await("capturing").stop().says("shipped  1 file").neverSays("noise")
		seen := string(Read(t, notes))
		Contains(t, seen, "CapPrm:\t0000000000000000", "CapEff:\t0000000000000000", "CapAmb:\t0000000000000000",
			"KEPT=yes", "descriptors 0 1 2 3\n/dev/null\n") // ls has opened 3
		isPipeIgnored := regexp.MustCompile(`SigIgn:\t\w{12}[13579bdf]`).MatchString(seen)
		Equal(t, "SIGPIPE is ignored", isPipeIgnored, false)
		Equal(t, "systemd's variables", regexp.MustCompile(`NOTIFY_SOCKET|WATCHDOG`).FindString(seen), "")
	}
}

func TestShippingOutlastsAnOutageAKillAndRetentionByAge(t *testing.T) {
	t.Parallel()
	l, dir, far := newLab(t), t.TempDir(), newFarEnd(t)
	wire := l.port("eth1")
	flags := []string{
		"-i", "eth1", "--out-dir", dir, "--rotate", "300ms", "--keep-for", "1s", "--idle-timeout", "10ms",
		"--on-seal", far.program, "--metrics", metricsAddress,
	}
	Must(t, os.WriteFile(far.down, nil, 0o600))
	first := l.run(flags...)
	l.deliver(wire, NewFlows(5)...)
	l.awaitPage("/healthz", "shipping is failing: "+far.program+": exit status 7: no route")
	Eventually(t, "files are beyond --keep-for", func() bool { return l.metric("shipping_oldest_age_seconds") >= 3 })
	AtLeast(t, "waiting files", l.metric("shipping_waiting_files"), 2)
	AtLeast(t, "failures", l.metric("shipping_failures_total"), 1)
	Must(t, first.Process.Kill())
	first.wait(-1).says("cannot ship a file").neverSays("deleted by retention")

	second := l.run(flags...).await("cannot ship a file")
	Must(t, os.Remove(far.down))
	l.awaitPage("/healthz", "ok")
	second.await("deleted by retention")
	AtLeast(t, "shipped files", l.metric("shipping_files_total"), 1)
	second.stop().says(" files, 0 waiting\n")
	verify(t, 0, far.dir)
	verify(t, 0, "--first", "1", "--links", Write(t, "log", []byte(first.printed()+second.printed())), far.dir)
	Equal(t, "calls", string(Read(t, far.calls)),
		strings.ReplaceAll(callsFor(FlowFiles(t, far.dir), ".p7s"), far.dir, dir))
	Equal(t, "packets at the far end", PacketsIn(Dump(t, far.dir)), 5)
}

func TestRetentionBySizeTellsOfUnshippedFiles(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	p := l.run("-i", "lo", "--out-dir", t.TempDir(), "--rotate", "100ms", "--keep-size", "8KB", "--on-seal", "false",
		"--metrics", metricsAddress).await("deleted a file that was not shipped")
	AtLeast(t, "deleted files", l.metric("shipping_deleted_files_total"), 1)
	p.stop().says("deleted unshipped")

	capture := Write(t, "in.pcap", Pcap(Spaced(Epoch, time.Minute, NewFlows(12)...)))
	slow := script(t, `until ls "${1%/*}" | grep -q 12.ipfix$; do sleep 0.1; done`)
	exits(t, 1, probe, "run", "-r", capture, "--out-dir", t.TempDir(), "--rotate", "1m", "--keep-size", "8KB",
		"--on-seal", slow).says("before shipping (raise --keep-size)")
}

func TestAHangingProgramEndsWithTheProbe(t *testing.T) {
	t.Parallel()
	for signal, status := range map[syscall.Signal]int{syscall.SIGINT: 1, syscall.SIGKILL: -1} {
		dir, pid := t.TempDir(), Write(t, "pid", nil)
		hanging := script(t, "trap '' TERM; echo $$ >"+pid+"; exec sleep 100")
		p := command(t, probe, "run", "-r", demoPcap(t), "--out-dir", dir, "--on-seal", hanging)
		p.start(nil).await("waiting for the last files")
		Eventually(t, "the program runs", func() bool { return len(Read(t, pid)) > 0 })
		Must(t, p.Process.Signal(signal))
		p.wait(status).saysOnlyIf(status == 1, "1 file waiting: the next run on "+dir+" goes on")
		Eventually(t, "the program has ended", func() bool {
			arguments, _ := os.ReadFile("/proc/" + strings.TrimSpace(string(Read(t, pid))) + "/cmdline")
			return len(arguments) == 0
		})
		far := t.TempDir()
		run(t, probe, "run", "-r", demoPcap(t), "--out-dir", dir, "--on-seal", script(t, `mv "$@" `+far)).
			says("shipped  2 files, 0 waiting\n")
		Equal(t, "files that were moved", len(verify(t, 0, far).Files), 2)
	}
}

func TestACollectorShipsSignedAndUnsignedFiles(t *testing.T) {
	t.Parallel()
	dir, far := t.TempDir(), newFarEnd(t)
	serverKey, serverCert := tlsPair(t, "server")
	secure := "tls://127.0.0.1:0?cert=" + serverCert + "&key=" + serverKey + "&ca=" + cert
	Must(t, os.WriteFile(far.down, nil, 0o600))
	p, at := collect(t, dir, []string{secure, udpAndTCP[1]}, "--on-seal", far.program)
	run(t, probe, "run", "-r", demoPcap(t), "--export", "tcp://"+at[1],
		"--export", "tls://"+at[0]+"?ca="+serverCert+"&cert="+cert+"&key="+key)
	p.await("signed=true").await("signed=false").stop().says("shipped  0 files, 2 waiting (", "no route")

	Must(t, os.Remove(far.down))
	l := newLab(t)
	p = command(t, probe, "collect", "--listen", udpAndTCP[0], "--out-dir", dir, "--on-seal", far.program,
		"--metrics", metricsAddress).start(l.host).await("listening")
	l.awaitPage("/metrics", "flowprobe_shipping_files_total 2")
	p.stop().says("shipped  2 files, 0 waiting")
	Contains(t, string(Read(t, far.calls)),
		callsFor(Glob(t, dir, "tls*.ipfix"), ".p7s"), callsFor(Glob(t, dir, "tcp*")))
	verify(t, 0, Glob(t, far.dir, "tls*.ipfix")...)
	Equal(t, "packets at the far end", PacketsIn(Dump(t, far.dir)), 2*368)
}
