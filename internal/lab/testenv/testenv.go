// Package testenv gives tests what they need from the machine, or skips them
// with the reason. With PROBE_TEST_STRICT set, as in CI, it fails them instead.
package testenv

import (
	"encoding/hex"
	"flag"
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
)

func lacking(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("PROBE_TEST_STRICT") != "" {
		t.Fatal("needs " + what)
	}
	t.Skip("needs " + what)
}

// Tools demands programs on the PATH.
func Tools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			lacking(t, "the program "+name)
		}
	}
}

// Root demands the superuser.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		lacking(t, "root")
	}
}

// Project returns the project's top folder.
func Project() string {
	dir, _ := os.Getwd() // a test starts in its package's folder
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return dir
}

// Shared returns the files that match pattern in ../shared, beside the project,
// which holds public captures and specifications that are not ours to ship.
func Shared(t testing.TB, pattern string) []string {
	t.Helper()
	matches, _ := filepath.Glob(filepath.Join(Project(), "..", "shared", pattern))
	if len(matches) == 0 {
		lacking(t, "../shared/"+pattern)
	}
	return matches
}

// Host returns a network namespace that lasts as long as the test.
func Host(t testing.TB) *netlab.Host {
	t.Helper()
	Root(t)
	h, err := netlab.NewHost()
	if err != nil {
		lacking(t, "network namespaces: "+err.Error())
	}
	t.Cleanup(h.Close)
	return h
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless got is want.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %s\nwant %s", what, difference(got, want), difference(want, got))
	}
}

// difference shows a value. Of a long text, it shows the lines that the other lacks.
func difference[T comparable](value, other T) string {
	const long = 20
	text := fmt.Sprintf("%+v", value)
	lines, others := strings.Split(text, "\n"), strings.Split(fmt.Sprintf("%+v", other), "\n")
	if len(lines) <= long {
		return text
	}
	own := slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
	return fmt.Sprintf("%d lines, of which %d differ:\n%s", len(lines), len(own), strings.Join(own[:min(len(own), long)], "\n"))
}

// Contains fails the test unless text has each of the parts.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%.6000s", part, text)
		}
	}
}

// Fails fails the test unless there is an error, with each of the parts.
func Fails(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Errorf("no error, where one was to say %q", parts)
		return
	}
	Contains(t, err.Error(), parts...)
}

// Read returns a file's content.
func Read(t testing.TB, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	Must(t, err)
	return b
}

// Write stores a file in a folder that lasts as long as the test, and returns its path.
func Write(t testing.TB, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	Must(t, os.WriteFile(path, content, 0o600))
	return path
}

// Hex decodes hex digits, with any white space between them.
func Hex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// Eventually ends the test unless a condition comes to hold. It waits for long enough that no load makes it late.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !HoldsSoon(done) {
		t.Fatalf("still not true after a minute: %s", what)
	}
}

// HoldsSoon waits as Eventually does, for a caller that has more to say about a failure.
func HoldsSoon(done func() bool) bool {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if done() {
			return true
		}
	}
	return false
}

// Briskly returns a function that fails a fuzzed input which has taken a second
// of the processor. In a plain test it does nothing.
func Briskly(t testing.TB) (check func()) {
	used := func() time.Duration {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it cannot fail
		return time.Duration(usage.Utime.Nano())
	}
	before := used()
	return func() {
		if took := used() - before; took > time.Second && flag.Lookup("test.fuzzworker").Value.String() == "true" {
			t.Errorf("the input took %v", took)
		}
	}
}
