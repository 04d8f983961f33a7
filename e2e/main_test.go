// Package e2e_test drives the built binary, and checks its output with other people's tools. The files named live*
// also run in the guests of kernels/run.
//
// These environment variables change the tests:
//
//   - PROBE_TEST_BINARY names a probe to test instead of building one.
//   - PROBE_TEST_RACE builds the probe with the race detector.
//   - PROBE_TEST_NICS lists the emulated NICs of a guest.
//   - PROBE_TEST_STRICT makes a missing prerequisite a failure instead of a skip.
package e2e_test

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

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

// prepare puts the probe and its default key into dir, and sets the environment that every process inherits.
func prepare(dir string) error {
	probe = filepath.Join(dir, "probe")
	key, cert = filepath.Join(dir, "probe.key"), filepath.Join(dir, "probe.crt")
	build := exec.Command("go", "build", "-o", probe, "../cmd/probe")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if os.Getenv("PROBE_TEST_RACE") != "" {
		build = exec.Command("go", "build", "-race", "-o", probe, "../cmd/probe")
	}
	if built := os.Getenv("PROBE_TEST_BINARY"); built != "" {
		build = exec.Command("cp", built, probe)
	}
	keygen := exec.Command(probe, "keygen", "--key", key, "--cert", cert, "--name", "test")
	for _, cmd := range []*exec.Cmd{build, keygen} {
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", cmd, err, out)
		}
	}
	return cmp.Or(os.Chmod(dir, 0o755), os.Setenv("STATE_DIRECTORY", dir), os.Setenv("TZ", "UTC"),
		os.Setenv("GORACE", "atexit_sleep_ms=0 halt_on_error=1"))
}

// temp returns a path with the given name in a new temporary directory.
func temp(t *testing.T, name string) string { return filepath.Join(t.TempDir(), name) }

// publicDir returns a temporary directory that every user can write to.
func publicDir(t *testing.T) string {
	dir := t.TempDir()
	Must(t, cmp.Or(os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, 0o777)))
	return dir
}
