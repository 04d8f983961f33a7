package audit

import (
	"bufio"
	"fmt"
	"strings"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/text"
)

// Print writes the report for people. Write errors stay with out.
func (r *Report) Print(out *bufio.Writer, o *Options, paint func(colour int, verdict string) string) {
	var problems uint64
	for _, f := range r.Files {
		status, detail := strings.ToUpper(string(f.Status)), f.Cause
		if f.Status == OK {
			status, detail = "ok", describeGood(f)
		} else {
			problems++
		}
		say(out, text.Printable(fmt.Sprintf("%-10s %s: %s", status, f.Path, detail)))
	}
	for _, s := range r.Chains {
		say(out, "\nchain ", text.Printable(s.ID))
		if !s.Start.IsZero() {
			say(out, "  from  ", s.Start.Format(time.RFC3339), " to ", s.End.Format(time.RFC3339))
		}
		say(out, "  first ", s.First.String(), "\n  last  ", s.Last.String())
		if s.RetainedFrom > 1 {
			say(out, fmt.Sprintf("  The probe's retention deleted the files before position %d.", s.RetainedFrom))
		}
		if s.First.Position > max(1, s.RetainedFrom) && o.First == (manifest.Link{}) {
			say(out, "  Earlier files were not seen. To check that they exist, give --first.")
		}
		if o.Last == (manifest.Link{}) {
			say(out, "  If newer files were removed, that does not show here. To check, give --last from the probe's log.")
		}
	}
	if r.OK {
		say(out, "\n", paint(console.Green, "VERIFIED"), ": ", units.Counted(uint64(len(r.Files)), "file"))
	} else {
		say(out, "\n", paint(console.Red, "FAILED"), ": ", units.Counted(problems, "problem"))
	}
}

func describeGood(f *File) string {
	detail := "signed by " + f.Signer
	if f.CertificateExpired {
		detail += ", whose certificate was valid then and has expired since"
	}
	if f.Tail == nil {
		return detail
	}
	detail += "; " + units.Counted(f.Records, "record")
	if f.Recovered {
		detail += "; recovered after a crash, so it lay unsigned for a while"
	}
	if f.LostRecords > 0 || len(f.Gaps) > 0 {
		detail += fmt.Sprintf("; the collector lost %s and saw sequence gaps in %s", units.Counted(f.LostRecords, "record"), units.Counted(uint64(len(f.Gaps)), "domain"))
	}
	if p := f.Period; p != nil && p.KernelDrops+p.LostRecords+p.LinkGaps > 0 {
		detail += fmt.Sprintf("; the probe missed %s, lost %s and had %s",
			units.Counted(p.KernelDrops, "frame"), units.Counted(p.LostRecords, "record"), units.Counted(p.LinkGaps, "link gap"))
	}
	if p := f.Period; p != nil && p.Discarded() > 0 {
		detail += "; the card discarded " + units.Counted(p.Discarded(), "frame")
	}
	if f.Period != nil && f.Period.CardUnread {
		detail += "; the card's losses are not fully known"
	}
	return detail
}

func say(out *bufio.Writer, parts ...string) { _, _ = out.WriteString(strings.Join(parts, "") + "\n") }
