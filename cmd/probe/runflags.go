package main

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"net/url"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"flowprobe/internal/cli/suggest"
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
	"flowprobe/internal/signing/timestamp"
)

// runOptions are the flags of `probe run`.
type runOptions struct {
	live      liveOptions
	files     []string
	matches   []string // of a wildcard behind the last -r
	captures  []string // all that those stand for
	write     string
	profile   string
	out       fileOptions
	timestamp string
	authority *url.URL
	daemon    daemonOptions
	metrics   monitor.Server
	export    exportOptions
	force     bool
	filter    string
	time      string
	overload  string
	meter     meter.Config
	records   flowipfix.Config
}

func (o *runOptions) register(f *pflag.FlagSet) {
	f.SortFlags = false
	o.live.register(f)
	f.IntSliceVar(&o.meter.CPUs, "cpus", nil, "pin the workers to this `LIST` of processors")
	f.StringArrayVarP(&o.files, "read", "r", nil, "read a pcap, pcapng or ERF `FILE`, compressed or not, or a folder of them; - is standard input (repeatable)")
	f.StringVarP(&o.write, "write", "w", "", "write the flows to `FILE`: IPFIX, unless it ends in .csv, .jsonl or .xdr")
	f.BoolVar(&o.force, "force", false, "let -w overwrite a file")
	o.out.register(f)
	f.StringVar(&o.timestamp, "timestamp", "", "get a token for each sealed file from the RFC 3161 authority at `URL`")
	o.export.register(f)
	f.Var(units.NumberIn(&o.meter.Cache.MaxFlows, 1_000_000), "max-flows", "hold `N` flows, and export early beyond that")
	f.StringVar(&o.overload, "overload", "aggregate",
		"in live capture, what to do with more new flows than the probe can keep up with: `aggregate|drop`")
	f.Var(units.NumberIn(&o.meter.Cache.MaxNewFlows, 0), "max-new-flows",
		"aggregate a flood once `N` flows have begun within a second; 0 is no limit")
	f.Var(units.DurationIn(&o.meter.Cache.ActiveTimeout, time.Minute), "active-timeout", "report a long flow this often")
	f.Var(units.DurationIn(&o.meter.Cache.IdleTimeout, 15*time.Second), "idle-timeout", "end a flow after this much silence")
	f.BoolVar(&o.meter.Cache.Biflow, "biflow", false, "put both directions in one record (RFC 5103)")
	f.Var(&o.meter.Apps, "apps", "add names and other application metadata: all, none, or some of "+strings.Join(app.All.Names(), ", "))
	decode := &o.meter.Decode
	decode.Decap = packet.AllTunnels
	f.Var(&decode.Decap, "decap", "tunnels to open: all, none, or some of "+strings.Join(packet.AllTunnels.Names(), ", "))
	f.Var(&decode.TunnelPorts, "tunnel-port", "look for a tunnel on this UDP port instead of its usual one (repeatable)")
	f.StringVar(&o.filter, "filter", "", "meter only the packets that match `EXPR`, in tcpdump's words")
	f.Var(units.NumberIn(&decode.Sample, 1), "sample", "meter one packet in `N`")
	f.Var(units.DurationIn(&decode.Dedup, 0), "dedup", "count a packet once if its copies come within this time, such as 1ms")
	f.StringVar(&o.time, "time", "ms", "the records' time precision: `ms|ns`")
	f.Var(units.NumberIn(&o.meter.QueueRecords, 128<<10), "queue", "in live capture, let `N` records wait for each output")
	f.Var(units.NumberIn(&o.records.Domain, 1), "domain", "observation domain `ID`")
	f.StringVar(&o.profile, "cpu-profile", "", "write a profile for go tool pprof to a new `FILE`")
	registerMetrics(f, &o.metrics)
}

// unwritableName promises text, in a form that is not written.
var unwritableName = regexp.MustCompile(`(?i)\.(tsv(\.\w+)?|(csv|jsonl?|ndjson|xdr)\.(zst|xz|lz4|zip))$`)

// maxTimeout is what the flowActiveTimeout and flowIdleTimeout elements hold.
const maxTimeout = 0xffff * time.Second

func within[T int | uint32 | units.Size | time.Duration](flag string, v, low, high T) error {
	if v < low || v > high {
		return usageError(fmt.Sprintf("--%s must be from %v to %v, not %v", flag, low, high, v))
	}
	return nil
}

// oneOf checks a flag that has few values.
func oneOf(flag, v string, values ...string) error {
	if slices.Contains(values, v) {
		return nil
	}
	return usageError(fmt.Sprintf("--%s must be one of %s, not %q%s", flag, strings.Join(values, ", "), v, suggest.Hint(v, values)))
}

func registerMetrics(f *pflag.FlagSet, server *monitor.Server) {
	f.StringVar(&server.Address, "metrics", "", "serve Prometheus /metrics and /healthz on `ADDR`, such as 127.0.0.1:9739")
}

func checkMetricsAddress(address string) error {
	if _, _, err := net.SplitHostPort(address); address != "" && err != nil {
		return usageError("--metrics must be HOST:PORT or :PORT, such as 127.0.0.1:9739")
	}
	return nil
}

type compiler func(string) (*filter.Filter, error)

func compileFilter(text string, compile compiler) (*filter.Filter, error) {
	f, err := compile(text)
	if err != nil {
		return nil, exitError{exitUsage, err}
	}
	return f, nil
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
		return usageError("-w cannot write " + o.write + ": end it in .ipfix, .csv, .jsonl or .xdr, each also with .gz or .bz2")
	case o.write != "" && o.out.store.Dir != "":
		return usageError("give either -w FILE or --out-dir DIR")
	case o.timestamp != "" && (o.write+o.out.store.Dir == "" || osfile.IsStream(o.write)):
		return usageError("--timestamp needs files: -w FILE or --out-dir DIR")
	case o.write == "" && o.out.store.Dir == "" && len(o.export.urls) == 0:
		return usageError("say where the flows go: -w FILE, --out-dir DIR or --export URL")
	}
	o.meter.Cores = min(runtime.GOMAXPROCS(0), cmp.Or(o.live.Workers, len(o.meter.CPUs), math.MaxInt))
	o.meter.Aggregate = o.overload == "aggregate"
	o.records.Sample, o.records.Nanoseconds = o.meter.Decode.Sample, o.time == "ns"
	o.records.Metadata, o.live.LongFrames = o.meter.Apps.Fields(), o.meter.Apps.NeedPayloads()
	o.records.ActiveTimeout, o.records.IdleTimeout = o.meter.Cache.ActiveTimeout, o.meter.Cache.IdleTimeout
	o.meter.Decode.Filter, err = compileFilter(o.filter, filter.Compile)
	return cmp.Or(
		err,
		oneOf("time", o.time, "ms", "ns"),
		within("sample", o.meter.Decode.Sample, 1, math.MaxUint32),
		within("dedup", o.meter.Decode.Dedup, 0, packet.MaxDedupWindow),
		o.live.check(o.meter.CPUs),
		o.out.check(),
		within("max-flows", o.meter.Cache.MaxFlows, 1, flowcache.MaxFlows),
		oneOf("overload", o.overload, "aggregate", "drop"),
		within("max-new-flows", o.meter.Cache.MaxNewFlows, 0, flowcache.MaxFlows),
		within("active-timeout", o.meter.Cache.ActiveTimeout, time.Millisecond, maxTimeout),
		within("idle-timeout", o.meter.Cache.IdleTimeout, time.Millisecond, maxTimeout),
		within("queue", o.meter.QueueRecords, 1, 1<<26),
		within("spool-size", o.export.spoolSize, exporter.MinSpoolSize, 1<<50),
		checkMetricsAddress(o.metrics.Address),
		o.export.parse(),
		o.parseTimestamp(),
	)
}
