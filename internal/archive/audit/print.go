package audit

import (
	"bufio"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/escape"
	"flowprobe/internal/cli/units"
)

// Paint colours a verdict.
type Paint func(colour int, verdict string) string

// Print writes the report for people. Write errors stay with out.
func (r *Report) Print(out *bufio.Writer, o *Options, paint Paint) {
	for _, f := range r.Files {
		say(out, f.line())
	}
	for _, n := range r.Notes {
		say(out, line("note", n.Path, n.Text))
	}
	for _, s := range r.Chains {
		s.print(out, o)
	}
	say(out)
	if r.OK {
		say(out, paint(console.Green, "VERIFIED"), ": ", units.Counted(uint64(len(r.Files)), "file"))
	} else {
		r.PrintProblems(out, "  ", paint)
	}
}

// PrintProblems writes the problems and the verdict, or nothing if all is well.
func (r *Report) PrintProblems(out *bufio.Writer, indent string, paint Paint) {
	problems := r.Problems()
	for _, f := range problems {
		say(out, indent, f.line())
	}
	if !r.OK {
		say(out, paint(console.Red, "FAILED"), ": ", units.Counted(uint64(len(problems)), "problem"))
	}
}

func line(status, path, detail string) string {
	return escape.Printable(fmt.Sprintf("%-10s %s: %s", status, path, detail))
}

func (f *File) line() string {
	if f.Status == OK {
		return line("ok", f.Path, describeGood(f))
	}
	return line(strings.ToUpper(string(f.Status)), f.Path, f.Cause)
}

func (s *Span) print(out *bufio.Writer, o *Options) {
	say(out, "\nchain ", escape.Printable(s.ID))
	say(out, "  from  ", s.Start.Format(time.RFC3339), " to ", s.End.Format(time.RFC3339))
	say(out, "  first ", s.First.String(), "\n  last  ", s.Last.String())
	for _, gap := range s.Gaps {
		say(out, "  gap   ", gap.String())
	}
	for _, overlap := range s.Overlaps {
		say(out, "  overlap ", overlap.String())
	}
	if p := s.Proof; p != nil {
		say(out, escape.Printable(fmt.Sprintf("  proven up to position %d, %s, at %s", p.Last.Position, filepath.Base(p.Path), p.At.Format(time.RFC3339))))
		say(out, fmt.Sprintf("  The longest that a file waited for a token is %v.", time.Duration(p.LongestWait)*time.Second))
	}
	if s.Proof != nil && s.Proof.Last != s.Last {
		say(out, "  No token covers the later files.")
	}
	if s.LoggedLinks > 0 {
		say(out, "  Checked against ", units.Counted(s.LoggedLinks, "link"), " of the log.")
	}
	if s.RetainedFrom > 1 {
		say(out, fmt.Sprintf("  The probe's retention deleted the files before position %d.", s.RetainedFrom))
	}
	if s.First.Position > max(1, s.RetainedFrom) && o.First == nil {
		say(out, "  Earlier files were not seen. To check that they exist, give --first.")
	}
	if o.Last == nil && o.Logged == nil {
		say(out, "  If newer files were removed, that does not show here. To check, give the probe's log as --links.")
	}
}

func (s Stretch) String() string {
	return fmt.Sprintf("of %v after position %d, from %s to %s", s.End.Sub(s.Start).Round(time.Millisecond), s.After, s.Start.Format(time.RFC3339), s.End.Format(time.RFC3339))
}

func describeGood(f *File) string {
	detail := "signed by " + f.Signer
	if f.CertificateExpired {
		detail += ", whose certificate was valid then and has expired since"
	}
	if !f.StampedAt.IsZero() {
		detail += "; time-stamped at " + f.StampedAt.Format(time.RFC3339)
	}
	if f.Unauthenticated || f.Tail != nil && f.Recovered && !f.Checkpointed {
		detail += "; recovered after a crash of an early release, so anyone could have changed it while it lay unsigned"
	} else if f.Tail != nil && f.Recovered {
		detail += "; recovered at the next start"
	}
	if f.Tail == nil {
		return detail
	}
	detail += "; " + units.Counted(f.Records, "record")
	if f.LossUnknown {
		detail += "; an unknown number of records may have been lost since the file before"
	}
	if f.Quarantined > 0 {
		detail += "; the probe set aside " + units.Counted(f.Quarantined, "file") + " that it could not vouch for"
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
	if p := f.Period; p != nil && p.Aggregated != nil {
		detail += fmt.Sprintf("; the probe aggregated %s of new flows from %s to %s", units.Counted(p.Aggregated.Packets, "packet"),
			p.Aggregated.From.Format(time.RFC3339), p.Aggregated.To.Format(time.RFC3339))
	}
	if f.Period != nil && f.Period.NICUnread {
		detail += "; the card's losses are not fully known"
	}
	return detail
}

func say(out *bufio.Writer, parts ...string) { _, _ = out.WriteString(strings.Join(parts, "") + "\n") }
