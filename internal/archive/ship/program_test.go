package ship

import (
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive/audit"
	. "flowprobe/internal/lab/testenv"
)

// runShell runs a script as the program, and fails the test if the process whose id it stores in $0 stays.
func runShell(t *testing.T, limit time.Duration, script string) error {
	pid := Write(t, "pid", nil)
	err := (&Program{path: "/bin/sh", timeLimit: limit}).run(t.Context(), []string{"-c", script, pid})
	if id := strings.TrimSpace(string(Read(t, pid))); id != "" {
		Eventually(t, "the program's child has ended", func() bool {
			arguments, _ := os.ReadFile("/proc/" + id + "/cmdline")
			return len(arguments) == 0
		})
	}
	return err
}

func TestTheProgramEndsWithItsChildren(t *testing.T) {
	const child = `sleep 100 & echo $! >"$0"; `
	Fails(t, runShell(t, time.Second, `trap '' TERM; `+child+"wait"), "time limit of 1s")
	Fails(t, runShell(t, time.Second, `trap 'exit 0' TERM; `+child+"wait"), "time limit of 1s")
	Must(t, runShell(t, time.Hour, child+"exit 0"))
}

func TestAFailureShowsTheEndOfTheOutput(t *testing.T) {
	err := runShell(t, time.Hour, `seq 100000; printf 'denied\033[2J\n' >&2; exit 3`)
	Fails(t, err, "/bin/sh: exit status 3: ...", `99999 | 100000 | denied\u001b[2J`)
	AtMost(t, "length", len(err.Error()), 2*maxOutput)
}

func FuzzOutputForgesNoLink(f *testing.F) {
	f.Add("\nlevel=INFO msg=sealed link=7:" + strings.Repeat("aB", 32) + "\n")
	f.Fuzz(func(t *testing.T, printed string) {
		var output outputTail
		_, _ = io.WriteString(&output, printed)
		links, _ := audit.FindLinks(strings.NewReader("error=" + output.String()))
		Equal(t, "links", len(links), 0)
		Equal(t, "control characters", strings.ContainsAny(output.String(), "\n\r\x1b"), false)
	})
}
