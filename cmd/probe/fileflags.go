package main

import (
	"cmp"
	"fmt"
	"os"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/ship"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/host/version"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/meter"
	"flowprobe/internal/sink"
)

// fileOptions are the flags of the commands that write files to a directory.
type fileOptions struct {
	store      archive.Config
	signing    signingOptions
	rotate     units.Duration
	rotateSize units.Size
	sync       time.Duration
	checksums  bool
	keepFor    units.Duration
	keepSize   units.Size
	onSeal     string
	program    *ship.Program // --on-seal, once it is found; nil without the flag
	shipper    *ship.Queue   // runs program; nil without the flag
}

func (o *fileOptions) register(f *pflag.FlagSet) {
	o.rotate, o.rotateSize = units.Duration(5*time.Minute), 1<<30
	f.StringVar(&o.store.Dir, "out-dir", "", "write rotated files to `DIR`")
	f.Var(&o.rotate, "rotate", "start a new file whenever the clock reaches a multiple of this interval")
	f.Var(&o.rotateSize, "rotate-size", "start a new file at this size")
	f.Var(&o.store.Compression, "compress", "compress the files")
	f.BoolVar(&o.checksums, "checksums", false, "put an MD5 checksum in each message")
	f.Var(units.DurationIn(&o.sync, 5*time.Second), "sync", "flush live records to disk this often")
	f.Var(&o.keepFor, "keep-for", "delete files from --out-dir when they reach this age, such as 30d")
	f.Var(&o.keepSize, "keep-size", "delete the oldest files from --out-dir when the total exceeds this size")
	f.StringVar(&o.onSeal, "on-seal", "",
		"run `PROGRAM` on each sealed file and its signature until it succeeds, such as to copy them to another host")
	o.signing.register(f)
}

func (o *fileOptions) check() error {
	if time.Duration(o.rotate)%time.Duration(meter.FlushInterval) != 0 {
		return usageError("--rotate must be a multiple of 100ms")
	}
	if o.store.Dir == "" && (o.keepFor > 0 || o.keepSize > 0) {
		return usageError("--keep-for and --keep-size need --out-dir")
	} else if o.keepSize > 0 && o.keepSize < archive.MinKeepSize {
		const format = "--keep-size is %d bytes, which could hold no file (add a unit, as in 100GB)"
		return usageError(fmt.Sprintf(format, o.keepSize))
	}
	return cmp.Or(
		o.signing.check(),
		o.findProgram(),
		checkRange("rotate", time.Duration(o.rotate), time.Duration(meter.FlushInterval), 366*units.Day),
		checkRange("rotate-size", o.rotateSize, sink.MinRotateSize, 1<<50),
		checkRange("sync", o.sync, time.Millisecond, time.Hour),
	)
}

func (o *fileOptions) rotation() sink.Rotation {
	return sink.Rotation{Every: time.Duration(o.rotate), Size: int64(o.rotateSize)}
}

// head returns the part of each file's manifest that `probe run` and `probe collect` have in common.
func (o *fileOptions) head() manifest.Head {
	host, _ := os.Hostname() // a nameless host still writes files
	return manifest.Head{Checksums: o.checksums, Version: version.String(), Host: host}
}
