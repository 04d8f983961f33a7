package filereader_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/sink"
)

// meterThreeMinutes meters flows over three minutes, and returns a file for each minute.
// With more than 3 flows, the files have times in nanoseconds, and checksums.
func meterThreeMinutes(t *testing.T, compression filewriter.Compression, flows int) []string {
	cfg := FileConfig
	cfg.Records.Nanoseconds = flows > 3
	cfg.Head.Checksums = flows > 3
	store := archive.Config{Dir: t.TempDir(), Signer: Signer(nil), Compression: compression}
	output, err := sink.NewDirectory(store, sink.Rotation{Every: time.Minute, Size: 1 << 30}, cfg)
	Must(t, err)
	_, err = MeterInto(t, MeterConfig(), CaptureOf(3*time.Minute/time.Duration(flows), NewFlows(flows)...), output)
	Must(t, err)
	return FlowFiles(t, store.Dir)
}

func TestTheTimeWindowIsFoundUnlessFilesWereJoined(t *testing.T) {
	var peeker filereader.Peeker
	for compression := range filewriter.Bzip2 + 1 {
		for _, flows := range []int{3, 3000} {
			what := fmt.Sprint(compression, " ", flows)
			files := meterThreeMinutes(t, compression, flows)
			var want [2]time.Time
			reader := filereader.Reader{OnRecord: func(r *ipfix.Record) {
				if start, end, ok := filereader.WindowOf(r); ok {
					want = [2]time.Time{start, end}
				}
			}}
			Must(t, reader.ReadFile(osfile.System{}, files[1]))
			start, end, ok := peeker.Window(files[1])
			if !ok || !start.Equal(want[0]) || !end.Equal(want[1]) || !start.After(Epoch) {
				t.Errorf("%s: got %v to %v (found: %v), want %v, after %v", what, start, end, ok, want, Epoch)
			}
			if compression == filewriter.None {
				allocations := testing.AllocsPerRun(5, func() { peeker.Window(files[1]) })
				Equal(t, what+": allocations", allocations, 1) // the path, for the system call
			}
			joined := Write(t, "joined.ipfix", slices.Concat(Read(t, files[0]), Read(t, files[2])))
			_, _, ok = peeker.Window(joined)
			Equal(t, what+": found in joined files", ok, false)
		}
	}
}

func FuzzPeek(f *testing.F) {
	for _, path := range Glob(f, filepath.Join(Project(), "e2e/testdata/format1/flows"), "*[xz2]") {
		f.Add(Read(f, path))
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		if start, _, ok := new(filereader.Peeker).Window(Write(t, "f", content)); ok && start.IsZero() {
			t.Error("a window without a start")
		}
	})
}
