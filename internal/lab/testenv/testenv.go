// Package testenv has the assertions that all tests share, and checks their prerequisites: programs, root, network
// namespaces and public test data. A test whose prerequisite is missing is skipped with the reason. With
// PROBE_TEST_STRICT set, as in CI, it fails instead.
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

// skipOrFail ends a test for which the prerequisite named by what is missing.
func skipOrFail(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("PROBE_TEST_STRICT") != "" {
		t.Fatal("needs " + what)
	}
	t.Skip("needs " + what)
}

// Tools skips the test unless each named program is on the PATH.
func Tools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			skipOrFail(t, "the program "+name)
		}
	}
}

// Installed skips the test unless the system has these files.
func Installed(t testing.TB, paths ...string) {
	t.Helper()
	for _, path := range paths {
		if _, err := os.Stat(path); err != nil {
			skipOrFail(t, "the file "+path)
		}
	}
}

// Root skips the test unless it runs as root.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		skipOrFail(t, "root")
	}
}

// Project returns the project's top directory, which is the nearest one with a go.mod above the working directory.
func Project() string {
	dir, _ := os.Getwd() // a test starts in its package's directory
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return dir
}

// Shared returns the files that match pattern in ../shared, and skips the test if there are none. That directory
// lies beside the project, and holds public captures and specifications that are not ours to ship.
func Shared(t testing.TB, pattern string) []string {
	t.Helper()
	matches, _ := filepath.Glob(filepath.Join(Project(), "..", "shared", pattern))
	if len(matches) == 0 {
		skipOrFail(t, "../shared/"+pattern)
	}
	return matches
}

// Host returns a network namespace that is closed when the test ends. It skips the test if it cannot create one.
func Host(t testing.TB) *netlab.Host {
	t.Helper()
	Root(t)
	h, err := netlab.NewHost()
	if err != nil {
		skipOrFail(t, "network namespaces: "+err.Error())
	}
	t.Cleanup(h.Close)
	return h
}

// Must ends the test if err is not nil. Like t.Fatal, it must be called on the test's own goroutine.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless got equals want, and lets it continue. The failure message starts with what.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %s\nwant %s", what, difference(got, want), difference(want, got))
	}
}

// difference formats value for a failure message. Of a long text, it shows only the first lines that other lacks.
func difference[T comparable](value, other T) string {
	const maxLines = 20
	text := fmt.Sprintf("%+v", value)
	lines := strings.Split(text, "\n")
	if len(lines) <= maxLines {
		return text
	}
	otherLines := strings.Split(fmt.Sprintf("%+v", other), "\n")
	isInOther := func(line string) bool { return slices.Contains(otherLines, line) }
	differing := slices.DeleteFunc(slices.Clone(lines), isInOther)
	shown := strings.Join(differing[:min(len(differing), maxLines)], "\n")
	return fmt.Sprintf("%d lines, of which %d differ:\n%s", len(lines), len(differing), shown)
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

// Fails fails the test unless err is an error whose text contains each of the parts.
func Fails(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Errorf("got no error, want one that contains %q", parts)
		return
	}
	Contains(t, err.Error(), parts...)
}

// Read returns a file's content, or ends the test.
func Read(t testing.TB, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	Must(t, err)
	return b
}

// Write stores content under name in a new temporary directory of the test, and returns the file's path.
func Write(t testing.TB, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	Must(t, os.WriteFile(path, content, 0o600))
	return path
}

// Hex decodes hex digits, with any white space between them. It panics on anything else.
func Hex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}

// Eventually polls done until it returns true, and ends the test if that takes more than a minute. The limit is
// generous so that a loaded machine does not fail a test.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !HoldsSoon(done) {
		t.Fatalf("still not true after a minute: %s", what)
	}
}

// HoldsSoon polls as Eventually does and reports whether done returned true, for a caller that writes its own failure
// message.
func HoldsSoon(done func() bool) bool {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if done() {
			return true
		}
	}
	return false
}

// LimitFuzzCPU guards a fuzz target against slow inputs. The returned function fails the test if the process has
// used more than a second of user CPU time since the call. It does so only in a fuzzing worker, which runs one input
// at a time; in a plain test, parallel tests would be charged too.
func LimitFuzzCPU(t testing.TB) (check func()) {
	userTime := func() time.Duration {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it cannot fail
		return time.Duration(usage.Utime.Nano())
	}
	before := userTime()
	return func() {
		took := userTime() - before
		if took > time.Second && flag.Lookup("test.fuzzworker").Value.String() == "true" {
			t.Errorf("the input took %v", took)
		}
	}
}
