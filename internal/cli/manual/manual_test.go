package manual_test

import (
	"bufio"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/manual"
	. "flowprobe/internal/lab/testenv"
)

func TestThePageHasEachCommandWithItsFlagsEscaped(t *testing.T) {
	root := &cobra.Command{Use: "probe"}
	run := &cobra.Command{Use: "run", Short: "Meter", Example: "probe run -i 'eth1'"}
	run.Flags().IntP("max-flows", "m", 5, "hold `N` flows")
	root.AddCommand(run, &cobra.Command{Use: "secret"})
	var page strings.Builder
	out := bufio.NewWriter(&page)
	manual.Write(out, root)
	Must(t, out.Flush())
	Contains(t, page.String(), `.SS "probe run"`, `probe run \-i \(aqeth1\(aq`)
	Contains(t, page.String(), `\fB\-m, \-\-max\-flows\fR \fIN\fR`+"\nhold N flows (default 5)")
	if strings.Contains(page.String(), "secret") {
		t.Errorf("the page shows a command without examples:\n%s", page.String())
	}
}
