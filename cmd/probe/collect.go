package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/archive/ship"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/collector"
	"flowprobe/internal/host/service"
	"flowprobe/internal/monitor"
)

// collectOptions are the flags of `probe collect`.
type collectOptions struct {
	collector.Config
	out           fileOptions
	daemon        daemonOptions
	metrics       monitor.Server
	listen, allow []string
}

func collectCommand() *cobra.Command {
	var o collectOptions
	cmd := &cobra.Command{
		Use:   "collect --listen URL --out-dir DIR",
		Short: "Receive IPFIX and NetFlow from exporters, and store it in files",
		Example: `  probe collect --listen udp://0.0.0.0:2055 --allow 192.0.2.0/24 --out-dir routers
  probe collect --listen 'tls://0.0.0.0?cert=server.crt&key=server.key&ca=exporters.crt' --out-dir routers`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return o.run(ctx) }),
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringArrayVar(&o.listen, "listen", nil,
		"receive on `URL`: udp://, tcp://, sctp://, tls:// or dtls://ADDR[:PORT] (repeatable)")
	f.StringSliceVar(&o.allow, "allow", nil, "accept only exporters in this `LIST` of addresses and networks")
	o.out.register(f)
	f.BoolVar(&o.MessageDetails, "message-details", false, "add a record to each message that says when it arrived")
	f.Var(units.NumberIn(&o.MaxSessions, 256), "max-sessions", "allow `N` sessions at once; each has one open file")
	f.Var(units.DurationIn(&o.IdleTimeout, 30*time.Minute), "idle-timeout",
		"end a session that has sent nothing for this long")
	registerMetrics(f, &o.metrics)
	o.daemon.register(cmd)
	return cmd
}

// check validates the flags, and parses --allow and --listen into the collector's configuration.
func (o *collectOptions) check() error {
	if len(o.listen) == 0 || o.out.store.Dir == "" {
		return usageError("give --listen URL and --out-dir DIR")
	}
	for _, text := range o.allow {
		prefix, err := collector.ParseNetwork(text)
		if err != nil {
			return usageError("--allow: " + err.Error())
		}
		o.Allow = append(o.Allow, prefix)
	}
	for _, url := range o.listen {
		l, err := collector.ParseListener(url)
		if err != nil {
			return urlError(err)
		}
		o.Listeners = append(o.Listeners, l)
	}
	return cmp.Or(
		o.out.check(),
		checkMetricsAddress(o.metrics.Address),
		checkRange("max-sessions", o.MaxSessions, 1, 1<<16),
		checkRange("idle-timeout", o.IdleTimeout, time.Millisecond, 366*units.Day),
	)
}

// applyFileOptions copies the flags about files into the collector's configuration.
func (o *collectOptions) applyFileOptions() {
	o.out.shipper = ship.NewQueue(o.out.program, nil)
	o.Shipper = o.out.shipper
	o.Dir = o.out.store.Dir
	o.Compression = o.out.store.Compression
	o.Head = o.out.head()
	o.Signer = o.out.signing.Signer
	o.Rotate = time.Duration(o.out.rotate)
	o.RotateSize = int64(o.out.rotateSize)
	o.SyncEvery = o.out.sync
	o.KeepFor = time.Duration(o.out.keepFor)
	o.KeepSize = int64(o.out.keepSize)
}

func (o *collectOptions) run(ctx context.Context) error {
	if err := o.check(); err != nil {
		return err
	}
	if o.daemon.checkOnly {
		return o.daemon.finishCheck(&o.out.signing)
	}
	o.applyFileOptions()
	if err := o.metrics.Bind(); err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	c, err := collector.Open(o.Config, func() error {
		err := o.daemon.dropPrivileges(&o.out.signing, []string{o.Dir})
		if err == nil {
			err = o.out.findProgram()
		}
		if err == nil && slices.ContainsFunc(o.Listeners, (*collector.Listener).Authenticates) {
			err = o.out.signing.Ensure()
		}
		return err
	})
	if err != nil {
		return err
	}
	o.out.shipper.Start()
	o.metrics.Serve(monitor.CollectorHandler(c, o.out.shipper, o.out.signing.Expiry))
	for _, l := range o.Listeners {
		if !l.Authenticates() {
			slog.Warn("this listener's files will be unsigned, since exporters don't prove who they are",
				"listener", l.String(), "remedy", "tls:// or dtls://ADDR?cert=FILE&key=FILE&ca=FILE")
		}
		slog.Info("listening", "on", l.String())
	}
	isAlive := func() bool { return true }
	reload := func() error { return errors.Join(o.out.signing.Reload(), c.Reload()) }
	stopServing := service.Serve(ctx, o.daemon.hangUps, isAlive, reload)
	c.Run(ctx)
	stopServing()
	o.out.shipper.Close(context.WithoutCancel(ctx), true)
	summarizeCollection(c)
	o.out.summarizeShipping()
	return nil
}

// summarizeCollection prints the collector's final counters.
func summarizeCollection(c *collector.Collector) {
	s := &c.Stats
	sessions := units.Counted(s.Sessions.Load(), "session")
	messages := units.Counted(s.Messages.Load(), "message")
	gaps := units.Counted(s.Gaps.Load(), "sequence gap")
	summaryLine("sessions", sessions, " with ", messages, " and ", gaps)
	stored, lost := units.Count(s.Stored.Load()), units.Count(s.Lost.Load())
	summaryLine("records", stored, " stored in ", units.Counted(s.Files.Load(), "file"), ", ", lost, " lost")
	var rejected []string
	for why := range collector.Rejections {
		rejected = append(rejected, units.Count(s.Rejected[why].Load())+" "+why.String())
	}
	summaryLine("rejected", strings.Join(rejected, ", "))
}
