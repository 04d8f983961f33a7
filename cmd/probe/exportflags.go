package main

import (
	"errors"
	"slices"

	"github.com/spf13/pflag"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/exporter"
	"flowprobe/internal/host/endpoint"
)

// exportOptions are the flags of the commands that send to collectors.
type exportOptions struct {
	urls      []string
	targets   []*exporter.Target
	share     bool
	spool     string
	spoolSize units.Size
}

func (o *exportOptions) registerURLs(f *pflag.FlagSet) {
	f.StringArrayVar(&o.urls, "export", nil,
		"send the flows to `URL`: udp://, tcp://, sctp://, tls:// or dtls://HOST[:PORT], "+
			"or kafka://BROKERS/TOPIC (repeatable)")
}

func (o *exportOptions) register(f *pflag.FlagSet) {
	o.registerURLs(f)
	f.BoolVar(&o.share, "share", false, "divide the flows among the collectors instead of sending all to each")
	f.StringVar(&o.spool, "spool", "", "buffer records in `DIR` while they cannot be sent; not for udp://")
	o.spoolSize = 1 << 30
	f.Var(&o.spoolSize, "spool-size", "limit each collector's spool to this size")
}

// urlError turns an error about a malformed URL into a usage error. Other errors, such as an unreadable certificate,
// pass unchanged.
func urlError(err error) error {
	if errors.Is(err, endpoint.ErrURL) {
		return exitError{exitUsage, err}
	}
	return err
}

// parse fills targets from the URLs, which loads the keys and certificates that they name.
func (o *exportOptions) parse() error {
	o.targets = nil
	for _, url := range o.urls {
		target, err := exporter.ParseTarget(url)
		if err != nil {
			return urlError(err)
		}
		if slices.ContainsFunc(o.targets, func(t *exporter.Target) bool { return t.String() == target.String() }) {
			return usageError("export to " + target.String() + ": it is named twice")
		}
		o.targets = append(o.targets, target)
	}
	if o.spool != "" && !slices.ContainsFunc(o.targets, (*exporter.Target).CanSpool) {
		return usageError("--spool needs a tcp://, tls:// or kafka:// export, or one by sctp:// or dtls://")
	}
	return nil
}
