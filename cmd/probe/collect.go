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

	"flowprobe/internal/cli/units"
	"flowprobe/internal/collector"
	"flowprobe/internal/host/service"
	"flowprobe/internal/monitor"
)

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
		Short: "Store the IPFIX and NetFlow of other exporters",
		Example: `  probe collect --listen udp://0.0.0.0:2055 --allow 192.0.2.0/24 --out-dir routers
  probe collect --listen 'tls://0.0.0.0?cert=server.crt&key=server.key&ca=exporters.crt' --out-dir routers`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return o.run(ctx) }),
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringArrayVar(&o.listen, "listen", nil, "receive on `URL`: udp://, tcp://, sctp://, tls:// or dtls://ADDR[:PORT] (repeatable)")
	f.StringSliceVar(&o.allow, "allow", nil, "take only this `LIST` of addresses and networks")
	o.out.register(f)
	f.BoolVar(&o.MessageDetails, "message-details", false, "note in each message when it arrived")
	f.Var(units.NumberIn(&o.MaxSessions, 256), "max-sessions", "keep up to `N` sessions, each with one open file")
	f.Var(units.DurationIn(&o.IdleTimeout, 30*time.Minute), "idle-timeout", "end a session after this much silence")
	registerMetrics(f, &o.metrics)
	o.daemon.register(cmd)
	return cmd
}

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
	return cmp.Or(o.out.check(), checkMetricsAddress(o.metrics.Address), within("max-sessions", o.MaxSessions, 1, 1<<16), within("idle-timeout", o.IdleTimeout, time.Millisecond, 366*units.Day))
}

func (o *collectOptions) run(ctx context.Context) error {
	if err := o.check(); err != nil {
		return err
	}
	if o.daemon.checkOnly {
		return o.daemon.checked(&o.out.signing)
	}
	o.Dir, o.Compression, o.Head, o.Signer = o.out.store.Dir, o.out.store.Compression, o.out.head(), o.out.signing.Signer
	o.Rotate, o.RotateSize, o.SyncEvery = time.Duration(o.out.rotate), int64(o.out.rotateSize), o.out.sync
	o.KeepFor, o.KeepSize = time.Duration(o.out.keepFor), int64(o.out.keepSize)
	if err := o.metrics.Bind(); err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	c, err := collector.Open(o.Config, func() error {
		err := o.daemon.dropPrivileges(&o.out.signing, []string{o.Dir})
		if err == nil && slices.ContainsFunc(o.Listeners, (*collector.Listener).Authenticates) {
			err = o.out.signing.Ensure()
		}
		return err
	})
	if err != nil {
		return err
	}
	o.metrics.Serve(monitor.CollectorHandler(c, o.out.signing.Expiry))
	for _, l := range o.Listeners {
		if !l.Authenticates() {
			slog.Warn("this listener's files will be unsigned, since exporters don't prove who they are", "listener", l.String(), "remedy", "tls:// or dtls://ADDR?cert=FILE&key=FILE&ca=FILE")
		}
		slog.Info("listening", "on", l.String())
	}
	stopServing := service.Serve(ctx, o.daemon.hangUps, func() bool { return true }, func() error { return errors.Join(o.out.signing.Reload(), c.Reload()) })
	c.Run(ctx)
	stopServing()

	s := &c.Stats
	summaryLine("sessions", units.Counted(s.Sessions.Load(), "session"), " with ", units.Counted(s.Messages.Load(), "message"), " and ", units.Counted(s.Gaps.Load(), "sequence gap"))
	summaryLine("records", units.Count(s.Stored.Load()), " stored in ", units.Counted(s.Files.Load(), "file"), ", ", units.Count(s.Lost.Load()), " lost")
	var rejected []string
	for why := range collector.Rejections {
		rejected = append(rejected, units.Count(s.Rejected[why].Load())+" "+why.String())
	}
	summaryLine("rejected", strings.Join(rejected, ", "))
	return nil
}
