package testenv

import (
	"os/exec"
	"testing"
)

// Commit demands that the project is a git clone with the given commit in its history. A shallow clone or an unpacked
// archive has none.
func Commit(t testing.TB, commit string) {
	t.Helper()
	Tools(t, "git")
	if exec.Command("git", "-C", Project(), "cat-file", "-e", commit+"^{commit}").Run() != nil {
		skipOrFail(t, "the project's git history")
	}
}
