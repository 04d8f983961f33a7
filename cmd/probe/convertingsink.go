package main

import (
	"fmt"
	"os"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/meter"
	"flowprobe/internal/query/convert"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/sink"
)

// convertingSink is the sink for -w with a format other than IPFIX. It meters into a temporary IPFIX file beside the
// output, and converts that file when it is closed, since only then are the columns of CSV known.
type convertingSink struct {
	sink.Sink // writes the temporary file
	tempPath  string
	out       convert.Config
	signer    func() *cms.Identity
}

func (o *runOptions) openConverting(format string, options filewriter.Options, cfg sink.FileConfig) (sink.Sink, error) {
	// Try the output now, so that a path that cannot be written fails before the metering and not after it.
	if !osfile.IsStream(o.write) {
		trial, err := filewriter.Create(o.write, options)
		if err != nil {
			return nil, err
		}
		trial.Discard()
	}
	c := &convertingSink{
		tempPath: fmt.Sprintf("%s.%d.ipfix", o.write, os.Getpid()),
		out:      convert.Config{Path: o.write, Format: format, Options: options, OnSealed: o.onSealed},
		signer:   o.out.signing.Signer,
	}
	unsigned := func() *cms.Identity { return nil }
	var err error
	c.Sink, err = sink.NewSingle(c.tempPath, filewriter.Options{}, unsigned, nil, cfg)
	return c, err
}

// Report returns the temporary file's counters under the name of the output.
func (c *convertingSink) Report() sink.Report {
	r := c.Sink.Report()
	r.Name = c.out.Path
	return r
}

// Close converts the temporary file and removes it. If the conversion fails, the file stays and the error names it.
func (c *convertingSink) Close(p *meter.Progress) error {
	if err := c.Sink.Close(p); err != nil {
		return err
	}
	c.out.Signer = c.signer()
	inputs := &fileset.Set{Source: &source.Source{}, Files: []string{c.tempPath}}
	if _, err := convert.All(c.out, inputs.Columns, inputs.Read); err != nil {
		return fmt.Errorf("%w (the flows are in %s)", err, c.tempPath)
	}
	return os.Remove(c.tempPath)
}
