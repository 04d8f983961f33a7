package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// buildRival builds the probe of the commit that -against names, as `make` would.
// If -against names a file, that is the rival.
func (s *settings) buildRival() (binary string, err error) {
	if info, err := os.Stat(s.against); err == nil && info.Mode().IsRegular() {
		return filepath.Abs(s.against)
	}
	source, archive := s.path("rival"), s.path("rival.tar")
	if err := os.Mkdir(source, 0o750); err != nil {
		return "", err
	}
	build := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-o", "probe", "./cmd/probe")
	build.Dir, build.Env = source, append(os.Environ(), "CGO_ENABLED=0")
	for _, cmd := range []*exec.Cmd{exec.Command("git", "archive", "-o", archive, s.against), exec.Command("tar", "-C", source, "-xf", archive), build} {
		if out, err := cmd.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%v: %w\n%s", cmd, err, out)
		}
	}
	return filepath.Join(source, "probe"), nil
}
