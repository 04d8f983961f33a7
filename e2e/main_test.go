// Package e2e_test drives the built binary, and checks its output with other
// people's tools.
package e2e_test

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
)

// probe is the binary under test, and key and cert are what it signs with by default.
var probe, key, cert string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "probe-e2e-")
	if err == nil {
		err = prepare(dir)
	}
	status := 1
	if err == nil {
		status = m.Run()
	} else {
		fmt.Println(err)
	}
	_ = os.RemoveAll(dir)
	os.Exit(status)
}

func prepare(dir string) error {
	probe, key, cert = filepath.Join(dir, "probe"), filepath.Join(dir, "probe.key"), filepath.Join(dir, "probe.crt")
	build := exec.Command("go", "build", "-o", probe, "../cmd/probe")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if os.Getenv("PROBE_TEST_RACE") != "" {
		build = exec.Command("go", "build", "-race", "-o", probe, "../cmd/probe")
	}
	if built := os.Getenv("PROBE_TEST_BINARY"); built != "" {
		build = exec.Command("cp", built, probe)
	}
	for _, cmd := range []*exec.Cmd{build, exec.Command(probe, "keygen", "--key", key, "--cert", cert, "--name", "test")} {
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", cmd, err, out)
		}
	}
	return cmp.Or(os.Chmod(dir, 0o755), os.Setenv("STATE_DIRECTORY", dir), os.Setenv("TZ", "UTC"),
		os.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1"))
}

// process is a program that a test runs. It is killed when the test ends.
type process struct {
	*exec.Cmd
	t        *testing.T
	out, err Buffer
}

func command(t *testing.T, name string, args ...string) *process {
	t.Helper()
	if name != probe {
		Tools(t, name)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	t.Cleanup(cancel)
	p := &process{Cmd: exec.CommandContext(ctx, name, args...), t: t}
	p.Stdout, p.Stderr, p.WaitDelay = &p.out, &p.err, 5*time.Second
	return p
}

// start starts the process, on host if that is not nil.
func (p *process) start(host *netlab.Host) *process {
	p.t.Helper()
	if host == nil {
		Must(p.t, p.Start())
	} else {
		Must(p.t, host.Do(p.Start))
	}
	p.t.Cleanup(func() { _ = p.Wait() })
	return p
}

// finish waits for any exit.
func (p *process) finish() *process {
	_ = p.Wait()
	return p
}

// wait demands an exit status.
func (p *process) wait(status int) *process {
	p.t.Helper()
	_ = p.Wait()
	if got := p.ProcessState.ExitCode(); got != status {
		p.t.Fatalf("%v: status %d, want %d\n%.2000s\n%.4000s", p.Args, got, status, &p.out, &p.err)
	}
	return p
}

// stop sends SIGTERM and demands success.
func (p *process) stop() *process {
	p.t.Helper()
	Must(p.t, p.Process.Signal(syscall.SIGTERM))
	return p.wait(0)
}

// says demands each text on standard output or error.
func (p *process) says(texts ...string) *process {
	p.t.Helper()
	for _, text := range texts {
		if all := p.out.String() + p.err.String(); !strings.Contains(all, text) {
			p.t.Errorf("%v doesn't say %q:\n%.6000s", p.Args, text, all)
		}
	}
	return p
}

// await waits until the process has said text.
func (p *process) await(text string) *process {
	p.t.Helper()
	if !HoldsSoon(func() bool { return strings.Contains(p.out.String()+p.err.String(), text) }) {
		p.t.Fatalf("%v never said %q:\n%.2000s\n%.4000s", p.Args, text, &p.out, &p.err)
	}
	return p
}

// run runs a program that must succeed.
func run(t *testing.T, name string, args ...string) *process {
	t.Helper()
	return exits(t, 0, name, args...)
}

func exits(t *testing.T, status int, name string, args ...string) *process {
	t.Helper()
	return command(t, name, args...).start(nil).wait(status)
}

// givesUp runs a command that fails once an export's timeout is over, and
// returns the run that says all the texts. On a loaded machine a short timeout
// can itself be the cause, so each try has a longer one.
func givesUp(t *testing.T, args func(timeout string) []string, texts ...string) *process {
	t.Helper()
	for timeout := 300 * time.Millisecond; ; timeout *= 4 {
		p := command(t, probe, args(timeout.String())...).start(nil).finish()
		missing := slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(p.err.String(), text) })
		if !missing || timeout > 10*time.Second {
			return p.wait(1).says(texts...)
		}
	}
}

// asNobody makes the process run without privileges, if the test has any.
func (p *process) asNobody() *process {
	if os.Geteuid() == 0 {
		p.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	return p
}

func temp(t *testing.T, name string) string { return filepath.Join(t.TempDir(), name) }

// publicDir returns a folder that every user can write to.
func publicDir(t *testing.T) string {
	dir := t.TempDir()
	Must(t, cmp.Or(os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, 0o777)))
	return dir
}
