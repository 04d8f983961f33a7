package demo_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"os"
	"testing"
	"time"

	"flowprobe/internal/lab/demo"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
)

var update = flag.Bool("update", false, "write the stored capture anew")

func build(start time.Time) []byte {
	return traffic.PcapngOf(append(traffic.Demo(start), traffic.Multicast(start.Add(2*time.Second))...))
}

func TestTheStoredCaptureIsWhatPackageTrafficBuilds(t *testing.T) {
	if *update {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, err := w.Write(build(time.Unix(0, 0)))
		Must(t, errors.Join(err, w.Close(), os.WriteFile("demo.pcapng.gz", packed.Bytes(), 0o644)))
		return
	}
	start := time.Now().Truncate(time.Microsecond)
	capture, err := demo.Capture(start)
	Must(t, err)
	EqualSlices(t, "the stored capture (go generate updates it)", capture, build(start))
}
