package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// buildBaseline builds the probe of the commit that -against names, as `make` would, and returns the binary, which lies
// at the top of that commit's source. If -against names a file, that file is the baseline.
func (s *settings) buildBaseline() (binary string, err error) {
	if info, err := os.Stat(s.against); err == nil && info.Mode().IsRegular() {
		return filepath.Abs(s.against)
	}
	source, archive := s.path("baseline"), s.path("baseline.tar")
	if err := os.Mkdir(source, 0o750); err != nil {
		return "", err
	}
	for _, cmd := range []*exec.Cmd{
		exec.Command("git", "archive", "-o", archive, s.against),
		exec.Command("tar", "-C", source, "-xf", archive),
		goCommand(source, "build", "-trimpath", "-buildvcs=false", "-o", "probe", "./cmd/probe"),
	} {
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%v: %w\n%s", cmd, err, out)
		}
	}
	return filepath.Join(source, "probe"), nil
}

// goCommand returns a command that runs the go tool in dir, without cgo.
func goCommand(dir string, args ...string) *exec.Cmd {
	cmd := exec.Command("go", args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	return cmd
}
