package main

import (
	"bufio"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/archive/audit"
	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/signing/identity"
)

type verifyOptions struct {
	audit.Options
	ca     []string
	format string
}

func verifyCommand() *cobra.Command {
	var o verifyOptions
	cmd := &cobra.Command{
		Use:   "verify --ca FILE PATH...",
		Short: "Check signatures, checksums and the chain of flow files",
		Example: `  probe verify --ca probe.crt flows
  probe verify --ca root.crt --first 1 --last 288:9f2c...e1 --format json flows`,
		Args: needPaths,
		RunE: action(func(_ context.Context, paths []string) error { return o.run(paths) }),
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringArrayVar(&o.ca, "ca", nil, "trust the certificates in `FILE` (repeatable)")
	f.Var(&o.First, "first", "demand the chain from this link on: POSITION:SHA256, or one of the two")
	f.Var(&o.Last, "last", "demand the chain up to this link")
	f.StringVar(&o.format, "format", "text", "print `text|json`")
	return cmd
}

func needPaths(_ *cobra.Command, paths []string) error {
	if len(paths) == 0 {
		return usageError("give at least one file or folder")
	}
	return nil
}

func loadAnchors(paths []string) (anchors []*x509.Certificate, err error) {
	for _, path := range paths {
		certs, err := identity.LoadCertificates(path)
		if err != nil {
			return nil, err
		}
		anchors = append(anchors, certs...)
	}
	return anchors, nil
}

func (o *verifyOptions) run(paths []string) (err error) {
	if len(o.ca) == 0 {
		return usageError("give --ca FILE: only the certificates that it holds are trusted")
	}
	if err := oneOf("format", o.format, "text", "json"); err != nil {
		return err
	}
	if o.Anchors, err = loadAnchors(o.ca); err != nil {
		return err
	}
	o.Now = time.Now()
	files, _ := filereader.Expand(paths) // the audit reports any error
	stop := showProgress(files, o.BytesRead.Load)
	report, err := audit.Run(paths, &o.Options)
	stop()
	if err != nil {
		return err
	}
	out := bufio.NewWriter(os.Stdout)
	if o.format == "json" {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(report)
	} else {
		o.print(out, report)
	}
	if err = cmp.Or(err, out.Flush()); err == nil && !report.OK {
		return errFailed
	}
	return err
}

func (o *verifyOptions) print(out io.Writer, report *audit.Report) {
	var problems uint64
	for _, f := range report.Files {
		status, detail := strings.ToUpper(string(f.Status)), f.Cause
		if f.Status == audit.OK {
			status, detail = "ok", describeGood(f)
		} else {
			problems++
		}
		say(out, text.Printable(fmt.Sprintf("%-10s %s: %s", status, f.Path, detail)))
	}
	for _, s := range report.Chains {
		say(out, "\nchain ", text.Printable(s.ID))
		if !s.Start.IsZero() {
			say(out, "  from  ", s.Start.Format(time.RFC3339), " to ", s.End.Format(time.RFC3339))
		}
		say(out, "  first ", s.First.String(), "\n  last  ", s.Last.String())
		if s.RetainedFrom > 1 {
			say(out, fmt.Sprintf("  The probe's retention deleted the files before position %d.", s.RetainedFrom))
		}
		if s.First.Position > max(1, s.RetainedFrom) && o.First == (manifest.Link{}) {
			say(out, "  Earlier files were not seen. To demand them, give --first.")
		}
		if o.Last == (manifest.Link{}) {
			say(out, "  Later files cannot be missed from here. To demand them, give --last from the probe's log.")
		}
	}
	if report.OK {
		say(out, "\n", console.Paint(os.Stdout, console.Green, "VERIFIED"), ": ", units.Counted(uint64(len(report.Files)), "file"))
	} else {
		say(out, "\n", console.Paint(os.Stdout, console.Red, "FAILED"), ": ", units.Counted(problems, "problem"))
	}
}

func describeGood(f *audit.File) string {
	text := "signed by " + f.Signer
	if f.CertificateExpired {
		text += ", whose certificate was valid then and has expired since"
	}
	if f.Tail == nil {
		return text
	}
	text += "; " + units.Counted(f.Records, "record")
	if f.Recovered {
		text += "; recovered after a crash, so it lay unsigned for a while"
	}
	if f.LostRecords > 0 || len(f.Gaps) > 0 {
		text += fmt.Sprintf("; the collector lost %s and saw sequence gaps in %s", units.Counted(f.LostRecords, "record"), units.Counted(uint64(len(f.Gaps)), "domain"))
	}
	if p := f.Period; p != nil && p.KernelDrops+p.LostRecords+p.LinkGaps > 0 {
		text += fmt.Sprintf("; the probe missed %s, lost %s and had %s",
			units.Counted(p.KernelDrops, "frame"), units.Counted(p.LostRecords, "record"), units.Counted(p.LinkGaps, "link gap"))
	}
	if p := f.Period; p != nil && p.Discarded() > 0 {
		text += "; the card discarded " + units.Counted(p.Discarded(), "frame")
	}
	if f.Period != nil && f.Period.CardUnread {
		text += "; the card's losses are not fully known"
	}
	return text
}
