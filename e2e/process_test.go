package e2e_test

// This file has the helpers that run programs and check what they print.

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
)

// process is a program that a test runs. It is killed when the test ends, or after ten minutes. Most of its methods
// return the process, so that they can be chained.
type process struct {
	*exec.Cmd
	t        *testing.T
	out, err Buffer // its standard output and error so far
}

// command returns a process that has not been started. It skips the test if the program is not installed.
func command(t *testing.T, name string, args ...string) *process {
	t.Helper()
	if name != probe {
		Tools(t, name)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	t.Cleanup(cancel)
	p := &process{Cmd: exec.CommandContext(ctx, name, args...), t: t}
	p.Stdout, p.Stderr = &p.out, &p.err
	p.WaitDelay = 5 * time.Second
	return p
}

// start starts the process, in the namespace of host unless that is nil.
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

// finish waits for the process to end, with any status.
func (p *process) finish() *process {
	_ = p.Wait()
	return p
}

// wait waits for the process to end, and ends the test unless it has the given status. Death by a signal is -1.
func (p *process) wait(status int) *process {
	p.t.Helper()
	_ = p.Wait()
	if got := p.ProcessState.ExitCode(); got != status {
		p.t.Fatalf("%v: status %d, want %d\n%.2000s\n%.4000s", p.Args, got, status, &p.out, &p.err)
	}
	return p
}

// stop sends SIGTERM, and waits for the process to end with status 0.
func (p *process) stop() *process {
	p.t.Helper()
	Must(p.t, p.Process.Signal(syscall.SIGTERM))
	return p.wait(0)
}

// printed returns the standard output so far, followed by the standard error.
func (p *process) printed() string { return p.out.String() + p.err.String() }

// says fails the test unless the process has printed each text.
func (p *process) says(texts ...string) *process {
	p.t.Helper()
	for _, text := range texts {
		if all := p.printed(); !strings.Contains(all, text) {
			p.t.Errorf("%v doesn't say %q:\n%.6000s", p.Args, text, all)
		}
	}
	return p
}

// neverSays fails the test if the process has printed any of the texts.
func (p *process) neverSays(texts ...string) *process {
	p.t.Helper()
	for _, text := range texts {
		if all := p.printed(); strings.Contains(all, text) {
			p.t.Errorf("%v must not say %q:\n%.6000s", p.Args, text, all)
		}
	}
	return p
}

// saysOnlyIf is says if wanted is set, and neverSays otherwise.
func (p *process) saysOnlyIf(wanted bool, texts ...string) {
	p.t.Helper()
	if wanted {
		p.says(texts...)
	} else {
		p.neverSays(texts...)
	}
}

// await waits until the process has printed text, and ends the test if it never does.
func (p *process) await(text string) *process {
	p.t.Helper()
	if !HoldsSoon(func() bool { return strings.Contains(p.printed(), text) }) {
		p.t.Fatalf("%v never said %q:\n%.2000s\n%.4000s", p.Args, text, &p.out, &p.err)
	}
	return p
}

// awaitIdle waits until the process's main thread sleeps, as it does when it waits for input.
func (p *process) awaitIdle() *process {
	p.t.Helper()
	status := fmt.Sprint("/proc/", p.Process.Pid, "/status")
	isAsleep := func() bool { return bytes.Contains(Read(p.t, status), []byte("State:\tS")) }
	Eventually(p.t, "the process is idle", isAsleep)
	return p
}

// figure returns the first number on standard error that word follows, such as 1200 for "lost" in "1,200 lost". It ends
// the test if there is none. The word is a regular expression.
func (p *process) figure(word string) int {
	p.t.Helper()
	m := regexp.MustCompile(`\s([\d,]+) ` + word).FindStringSubmatch(p.err.String())
	if m == nil {
		p.t.Fatalf("no figure for %q in\n%s", word, &p.err)
	}
	n, err := strconv.Atoi(strings.ReplaceAll(m[1], ",", ""))
	Must(p.t, err)
	return n
}

// figureOr0 is figure for the numbers that the summary leaves out when they are 0.
func (p *process) figureOr0(word string) int {
	if !regexp.MustCompile(`\s[\d,]+ ` + word).MatchString(p.err.String()) {
		return 0
	}
	return p.figure(word)
}

// run runs a program to its end, and ends the test unless it succeeds.
func run(t *testing.T, name string, args ...string) *process {
	t.Helper()
	return exits(t, 0, name, args...)
}

// exits runs a program to its end, and ends the test unless it has the given status.
func exits(t *testing.T, status int, name string, args ...string) *process {
	t.Helper()
	return command(t, name, args...).start(nil).wait(status)
}

// givesUp runs the probe with the arguments that args returns for an export's timeout, and expects it to fail with
// status 1 and to say all the texts. On a loaded machine a short timeout can expire before the expected cause shows, so
// it tries again with longer ones. It returns the last try.
func givesUp(t *testing.T, args func(timeout string) []string, texts ...string) *process {
	t.Helper()
	for timeout := 300 * time.Millisecond; ; timeout *= 4 {
		p := command(t, probe, args(timeout.String())...).start(nil).finish()
		isMissing := func(text string) bool { return !strings.Contains(p.err.String(), text) }
		if !slices.ContainsFunc(texts, isMissing) || timeout > 10*time.Second {
			return p.wait(1).says(texts...)
		}
	}
}

// asNobody makes the process run as the user nobody if the test runs as root. It must be called before start.
func (p *process) asNobody() *process {
	if os.Geteuid() == 0 {
		p.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	return p
}

// shown runs the probe, and returns its standard output single-spaced.
func shown(t *testing.T, args ...string) string {
	t.Helper()
	return singleSpaced(run(t, probe, args...).out.String())
}

// singleSpaced returns the words of text with one space between them, so that tests need not match a table's padding.
func singleSpaced(text string) string { return strings.Join(strings.Fields(text), " ") }
