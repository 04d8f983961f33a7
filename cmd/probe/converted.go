package main

import (
	"fmt"
	"os"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/meter"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/source"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/sink"
)

// converted is the sink for -w with another format than IPFIX. It meters into an
// IPFIX file beside it, and converts that at the end, since only then are the
// columns of CSV known.
type converted struct {
	sink.Sink
	interim string
	out     convert.Config
	signer  func() *cms.Identity
}

func (o *runOptions) openConverted(format string, options filewriter.Options, cfg sink.FileConfig) (sink.Sink, error) {
	if !osfile.IsStream(o.write) { // to fail before the work, if at all
		trial, err := filewriter.Create(o.write, options)
		if err != nil {
			return nil, err
		}
		trial.Discard()
	}
	c := &converted{interim: fmt.Sprintf("%s.%d.ipfix", o.write, os.Getpid()), signer: o.out.signing.Signer}
	c.out = convert.Config{Path: o.write, Format: format, Options: options, OnSealed: o.out.store.Stamper.Add}
	var err error
	c.Sink, err = sink.NewSingle(c.interim, filewriter.Options{}, func() *cms.Identity { return nil }, nil, cfg)
	return c, err
}

func (c *converted) Report() sink.Report {
	r := c.Sink.Report()
	r.Name = c.out.Path
	return r
}

func (c *converted) Close(p *meter.Progress) error {
	if err := c.Sink.Close(p); err != nil {
		return err
	}
	c.out.Signer = c.signer()
	batch := &source.Batch{Source: &source.Source{}, Files: []string{c.interim}}
	if _, err := convert.All(c.out, batch.Columns, batch.Read); err != nil {
		return fmt.Errorf("%w (the flows are in %s)", err, c.interim)
	}
	return os.Remove(c.interim)
}
