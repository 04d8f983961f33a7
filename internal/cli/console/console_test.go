package console_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/cli/console"
	. "flowprobe/internal/lab/testenv"
)

func TestAFileGetsNoColourAndNoStatus(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "log"))
	Must(t, err)
	c := console.New(file)
	stop := c.Show(time.Nanosecond, func(int) []string { return []string{"status"} })
	_, err = io.WriteString(c, console.Paint(file, console.Red, "plain"))
	stop()
	Must(t, errors.Join(err, file.Close()))
	Equal(t, "content", string(Read(t, file.Name())), "plain")
}

func TestBarsAndChartsHaveEighths(t *testing.T) {
	Equal(t, "bars", console.Bar(0.5, 3)+"|"+console.Bar(7, 2)+"|"+console.Bar(-1, 2), "█▌|██|")
	Equal(t, "chart", strings.Join(console.Chart([]float64{0, 1, 2, 4}, 2), "\n"), "   █\n ▄██")
}

func TestProgressGoesByTheFilesSizes(t *testing.T) {
	paths := func() []string { return []string{Write(t, "f", make([]byte, 1000))} }
	draw := console.Progress(paths, func() int64 { return 500 })
	Contains(t, draw(42)[0], " 50% |█████     | 500 B, ")
}

func TestLinesBreakBetweenWords(t *testing.T) {
	text := console.Wrap("took 1,000,000 packets under mpls 16001,24005,17", 14, 2)
	Equal(t, "text", text, "took 1,000,000\n  packets\n  under mpls\n  16001,24005,\n  17")
	command := console.WrapCommand("probe dump --filter 'port 53' --to now flows", 24, 2)
	Equal(t, "command", command, "probe dump \\\n  --filter 'port 53' \\\n  --to now flows")
}
