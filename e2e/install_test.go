package e2e_test

import (
	"debug/buildinfo"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// checkout returns a copy of the project's working tree without what a build leaves. It skips the test with -short.
func checkout(t *testing.T) string {
	if testing.Short() {
		t.Skip("builds the project again")
	}
	dir := t.TempDir()
	const script = `tar -C "$0" --exclude=./.git --exclude=./probe --exclude=./NOTICES --exclude=./dist -cf - . |
		tar -C "$1" -xf -`
	run(t, "sh", "-c", script, Project(), dir)
	return dir
}

func TestAnInstalledProbeNeedsNoSourceTree(t *testing.T) {
	t.Parallel()
	source, root := checkout(t), t.TempDir()
	run(t, "make", "-C", source, "install", "DESTDIR="+root, "PREFIX=/opt/x", "VERSION=1.2.3")
	Must(t, os.RemoveAll(source))
	installed := filepath.Join(root, "opt/x/bin/probe")
	run(t, installed, "demo", "--out-dir", t.TempDir()).says("VERIFIED")
	run(t, installed, "version").says("probe 1.2.3 (go")
	page := run(t, "man", "--warnings", "-l", filepath.Join(root, "opt/x/share/man/man1/probe.1.gz"))
	page.says("probe collect", "max-flows")
	Equal(t, "warnings about the manual page", page.err.String(), "")
	run(t, "bash", "-n", filepath.Join(root, "opt/x/share/bash-completion/completions/probe"))

	notices := string(Read(t, filepath.Join(root, "opt/x/share/doc/flowprobe/NOTICES")))
	build, err := buildinfo.ReadFile(installed)
	Must(t, err)
	for _, module := range build.Deps {
		Contains(t, notices, "==== "+module.Path+"@"+module.Version+"/")
	}
	Contains(t, notices, "The Go runtime", "Apache License")
	run(t, "sh", "-n", filepath.Join(root, "opt/x/share/flowprobe/postinstall"))

	unit := string(Read(t, filepath.Join(root, "opt/x/lib/systemd/system/flowprobe.service")))
	unit = strings.ReplaceAll(unit, "/opt/x/bin/probe", installed)
	// It may warn of the machine's other units, but not of ours.
	run(t, "systemd-analyze", "verify", "--man=no", Write(t, "flowprobe.service", []byte(unit))).neverSays("flowprobe")
}

// The script works on a copy of /etc, in a mount namespace of its own.
func TestPostinstallCopesWithWhatIsThereAlready(t *testing.T) {
	t.Parallel()
	Root(t)
	Tools(t, "useradd")
	for _, before := range []string{"true", "groupadd flowprobe", "useradd -N flowprobe", `"$1"`} {
		run(t, "unshare", "--mount", "--propagation", "private", "sh", "-ec", `
			cp -a /etc/passwd /etc/group /etc/shadow /etc/login.defs /etc/nsswitch.conf "$0"
			sed -i /^flowprobe:/d "$0/passwd" "$0/group" "$0/shadow"
			mount --bind "$0" /etc; mount -t tmpfs none /var; mount -t tmpfs none /run
			`+before+`
			"$1"; stat -c '%U:%G %a' /var/lib/flowprobe`,
			t.TempDir(), "../packaging/postinstall").says("flowprobe:flowprobe 750")
	}
}

// TestTheReadmesCommandsWork runs each line of the README's shell blocks, in a
// namespace that has an eth1. It leaves out those that run the tests or change
// the machine.
func TestTheReadmesCommandsWork(t *testing.T) {
	t.Parallel()
	dir, l := checkout(t), newLab(t)
	wire := l.port("eth1")
	Must(t, os.WriteFile(filepath.Join(dir, "trace.pcap"), Read(t, demoPcap(t)), 0o600))
	ran := 0
	shellBlock := regexp.MustCompile("(?s)```sh\n(.*?)```")
	for _, block := range shellBlock.FindAllStringSubmatch(string(Read(t, "../README.md")), -1) {
		for line := range strings.Lines(block[1]) {
			if regexp.MustCompile(`make (test|install|package)|systemctl|apt `).MatchString(line) {
				continue
			}
			p := command(t, "sh", "-c", "exec "+strings.TrimPrefix(line, "sudo "))
			p.Dir = dir
			p.Env = append(os.Environ(), "PATH="+dir+":"+os.Getenv("PATH"), "STATE_DIRECTORY=")
			if !strings.HasPrefix(line, "make") { // make needs Go's caches in the real home directory
				p.Env = append(p.Env, "HOME="+dir, "XDG_STATE_HOME=")
			}
			ran++
			switch {
			case strings.Contains(line, "run -i"):
				p.start(l.host).await("capturing")
				Must(t, errors.Join(wire.Send(Ether(To4, UDP(1, 2))), p.Process.Signal(os.Interrupt)))
			case strings.HasPrefix(line, "make"):
				p.start(nil)
			default:
				p.start(l.host)
			}
			p.wait(0)
		}
	}
	AtLeast(t, "commands that were run", ran, 7)
}
