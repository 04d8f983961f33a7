package main

import (
	"cmp"
	"math"
	"net"
	"net/url"
	"regexp"
	"runtime"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/exporter"
	"flowprobe/internal/filter"
	"flowprobe/internal/flowcache"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/meter"
	"flowprobe/internal/monitor"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
	"flowprobe/internal/query/selector"
	"flowprobe/internal/signing/timestamp"
)

// runOptions are the flags of `probe run`.
type runOptions struct {
	// The input.
	live     liveOptions
	files    []string // the values of -r; after openInput, the files that will be read
	matches  []string // what the shell made of a wildcard after the last -r
	captures []string // after openInput, every capture that was named or found

	// The metering. check derives parts of meter and records from the first three.
	filters   []string
	precision string // --time
	overload  string
	meter     meter.Config
	records   flowipfix.Config

	// The outputs.
	write     string // -w
	force     bool
	out       fileOptions
	timestamp string   // --timestamp as typed
	authority *url.URL // --timestamp parsed; nil without the flag
	export    exportOptions

	// The process.
	daemon  daemonOptions
	metrics monitor.Server
	profile string
}

// register declares the flags, in the order of the help.
func (o *runOptions) register(f *pflag.FlagSet) {
	f.SortFlags = false
	o.live.register(f)
	f.IntSliceVar(&o.meter.CPUs, "cpus", nil, "pin the workers to this `LIST` of CPUs")
	f.StringArrayVarP(&o.files, "read", "r", nil,
		"read a pcap, pcapng or ERF `FILE`, compressed or not, or a directory of such files; "+
			"- is standard input (repeatable)")
	o.registerOutputs(f)
	o.registerCache(f)
	o.registerDecoding(f)
	f.StringVar(&o.precision, "time", "ms", "write the records' times in `ms|ns`")
	f.Var(units.NumberIn(&o.meter.QueueRecords, 128<<10), "queue",
		"in live capture, queue up to `N` records for each output")
	f.Var(units.NumberIn(&o.records.Domain, 1), "domain", "use this IPFIX observation domain `ID`")
	f.StringVar(&o.profile, "cpu-profile", "", "write a CPU profile for go tool pprof to a new `FILE`")
	registerMetrics(f, &o.metrics)
}

func (o *runOptions) registerOutputs(f *pflag.FlagSet) {
	f.StringVarP(&o.write, "write", "w", "",
		"write the flows to `FILE`, as IPFIX unless its name ends in .csv, .jsonl, .xdr or .parquet")
	f.BoolVar(&o.force, "force", false, "let -w overwrite an existing file")
	o.out.register(f)
	f.StringVar(&o.timestamp, "timestamp", "",
		"get a time-stamp token for each finished file from the RFC 3161 authority at `URL`")
	o.export.register(f)
}

func (o *runOptions) registerCache(f *pflag.FlagSet) {
	cache := &o.meter.Cache
	f.Var(units.NumberIn(&cache.MaxFlows, 1_000_000), "max-flows",
		"keep up to `N` flows in the cache; when it is full, flows are exported early")
	f.StringVar(&o.overload, "overload", "aggregate",
		"in live capture, what to do when new flows arrive faster than the probe can handle them: `aggregate|drop`")
	f.Var(units.NumberIn(&cache.MaxNewFlows, 0), "max-new-flows",
		"aggregate a flood once `N` flows have begun within a second; 0 is no limit")
	f.Var(units.DurationIn(&cache.ActiveTimeout, time.Minute), "active-timeout",
		"export a record of a long-lived flow this often")
	f.Var(units.DurationIn(&cache.IdleTimeout, 15*time.Second), "idle-timeout",
		"end a flow that has had no packet for this long")
	f.BoolVar(&cache.Biflow, "biflow", false, "put both directions of a flow in one record (RFC 5103)")
}

func (o *runOptions) registerDecoding(f *pflag.FlagSet) {
	apps := strings.Join(app.All.Names(), ", ")
	f.Var(&o.meter.Apps, "apps", "add host names and other application metadata: all, none, or some of "+apps)
	decode := &o.meter.Decode
	decode.Decap = packet.AllTunnels
	tunnels := strings.Join(packet.AllTunnels.Names(), ", ")
	f.Var(&decode.Decap, "decap", "decapsulate these tunnels: all, none, or some of "+tunnels)
	f.Var(&decode.TunnelPorts, "tunnel-port",
		"look for a tunnel on this UDP port instead of its standard port (repeatable)")
	f.StringArrayVar(&o.filters, "filter", nil,
		"meter only the packets that match `EXPR`, in tcpdump-style syntax (repeatable: all must match)")
	f.Var(units.NumberIn(&decode.Sample, 1), "sample", "meter one packet in `N`")
	f.Var(units.DurationIn(&decode.Dedup, 0), "dedup",
		"ignore duplicates of a packet that arrive within this time, such as 1ms")
}

// unwritableName matches the file names that suggest a text format or a compression of one that -w cannot write.
// Without this check, such a file would silently get IPFIX.
var unwritableName = regexp.MustCompile(`(?i)\.(tsv(\.\w+)?|(csv|jsonl?|ndjson|xdr|parquet)\.(zst|xz|lz4|zip))$`)

// isCaptureName reports whether a file's name suggests packets, compressed or not. tcpdump -C adds the digits.
var isCaptureName = regexp.MustCompile(`(?i)\.(pcap|pcapng|cap|erf)\d*(\.(gz|bz2|zst|xz|lz4|zip))?$`).MatchString

// refuseCaptureName returns the error for an output, given with flag, whose name suggests packets.
func refuseCaptureName(flag, path string) error {
	return usageError(flag + " writes flow records, but " + path + " is the name of a packet capture: " +
		"end it in .ipfix, .csv, .jsonl, .xdr or .parquet (to save packets, use tcpdump -w)")
}

// maxTimeout is the greatest value of the flowActiveTimeout and flowIdleTimeout elements.
const maxTimeout = 0xffff * time.Second

func registerMetrics(f *pflag.FlagSet, server *monitor.Server) {
	f.StringVar(&server.Address, "metrics", "",
		"serve Prometheus /metrics and /healthz on `ADDR`, such as 127.0.0.1:9739")
}

func checkMetricsAddress(address string) error {
	if _, _, err := net.SplitHostPort(address); address != "" && err != nil {
		return usageError("--metrics must be HOST:PORT or :PORT, such as 127.0.0.1:9739")
	}
	return nil
}

func (o *runOptions) parseTimestamp() (err error) {
	if o.timestamp == "" {
		return nil
	}
	if o.authority, err = timestamp.ParseURL(o.timestamp); err != nil {
		return usageError("--timestamp: " + err.Error())
	}
	return nil
}

// check validates the flags, and completes the configuration from them.
func (o *runOptions) check() (err error) {
	switch {
	case (len(o.live.ports) == 0) == (len(o.files)+len(o.matches) == 0):
		return usageError("give either -i IFACE or -r FILE")
	case unwritableName.MatchString(o.write):
		return usageError("-w cannot write " + o.write +
			": end it in .ipfix, .csv, .jsonl or .xdr, each also with .gz or .bz2, or in .parquet")
	case isCaptureName(o.write) && (len(o.live.ports) > 0 || !osfile.Exists(o.write)):
		return refuseCaptureName("-w", o.write) // a file that exists may be an input, which openFileSink says first
	case o.write != "" && o.out.store.Dir != "":
		return usageError("give either -w FILE or --out-dir DIR")
	case o.timestamp != "" && (o.write+o.out.store.Dir == "" || osfile.IsStream(o.write)):
		return usageError("--timestamp needs files: -w FILE or --out-dir DIR")
	case o.out.onSeal != "" && (o.write+o.out.store.Dir == "" || osfile.IsStream(o.write)):
		return usageError("--on-seal needs files: -w FILE or --out-dir DIR")
	case o.write == "" && o.out.store.Dir == "" && len(o.export.urls) == 0:
		return usageError("say where the flows go: -w FILE, --out-dir DIR or --export URL")
	}
	o.meter.Cores = min(runtime.GOMAXPROCS(0), cmp.Or(o.live.Workers, len(o.meter.CPUs), math.MaxInt))
	o.meter.Aggregate = o.overload == "aggregate"
	o.live.LongFrames = o.meter.Apps.NeedPayloads()
	o.records.Sample = o.meter.Decode.Sample
	o.records.Nanoseconds = o.precision == "ns"
	o.records.Metadata = o.meter.Apps.Fields()
	o.records.ActiveTimeout = o.meter.Cache.ActiveTimeout
	o.records.IdleTimeout = o.meter.Cache.IdleTimeout
	o.meter.Decode.Filter, err = compileFilter(filter.Compiler{ForPackets: true, Fields: &selector.Vocabulary{}},
		o.filters...)
	return cmp.Or(
		err,
		checkChoice("time", o.precision, "ms", "ns"),
		checkRange("sample", o.meter.Decode.Sample, 1, math.MaxUint32),
		checkRange("dedup", o.meter.Decode.Dedup, 0, packet.MaxDedupWindow),
		o.live.check(o.meter.CPUs),
		o.out.check(),
		checkRange("max-flows", o.meter.Cache.MaxFlows, 1, flowcache.MaxFlows),
		checkChoice("overload", o.overload, "aggregate", "drop"),
		checkRange("max-new-flows", o.meter.Cache.MaxNewFlows, 0, flowcache.MaxFlows),
		checkRange("active-timeout", o.meter.Cache.ActiveTimeout, time.Millisecond, maxTimeout),
		checkRange("idle-timeout", o.meter.Cache.IdleTimeout, time.Millisecond, maxTimeout),
		checkRange("queue", o.meter.QueueRecords, 1, 1<<26),
		checkRange("spool-size", o.export.spoolSize, exporter.MinSpoolSize, 1<<50),
		checkMetricsAddress(o.metrics.Address),
		o.export.parse(),
		o.parseTimestamp(),
	)
}
