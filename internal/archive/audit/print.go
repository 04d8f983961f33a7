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
	"flowprobe/internal/ipfix/manifest"
)

// Paint returns a verdict in one of package console's colours, or unchanged where colours are off.
type Paint func(colour int, verdict string) string

// Print writes the report for people: a line for each file and note, a paragraph for each
// chain, the warnings, the problems once more, and the verdict. o are the options of the audit. The
// caller learns of write errors when it flushes out.
func (r *Report) Print(out *bufio.Writer, o *Options, paint Paint) {
	for _, f := range Abridge(r.Files) {
		writeLine(out, f.reportLine())
	}
	for _, n := range r.Notes {
		writeLine(out, formatLine("note", n.Path, n.Text))
	}
	for _, s := range r.Chains {
		s.print(out, o)
	}
	writeLine(out)
	r.PrintProblems(out, "  ", paint)
	if r.OK {
		writeLine(out, paint(console.Green, "VERIFIED"), ": ", units.Counted(uint64(len(r.Files)), "file"))
	}
}

// PrintProblems writes each warning and each problem after indent, and then the verdict if that is a failure.
func (r *Report) PrintProblems(out *bufio.Writer, indent string, paint Paint) {
	for _, w := range r.Warnings {
		writeLine(out, indent, formatLine("warning", w.Path, w.Text))
	}
	problems := r.Problems()
	for _, f := range Abridge(problems) {
		writeLine(out, indent, f.reportLine())
	}
	if !r.OK {
		writeLine(out, paint(console.Red, "FAILED"), ": ", units.Counted(uint64(len(problems)), "problem"))
	}
}

// formatLine escapes control characters, since names and causes may come from strangers.
func formatLine(status, path, detail string) string {
	return escape.Printable(fmt.Sprintf("%-10s %s: %s", status, path, detail))
}

func (f *File) reportLine() string {
	if f.Status == OK {
		return formatLine("ok", f.Path, describeGood(f))
	}
	return formatLine(strings.ToUpper(string(f.Status)), f.Path, f.Cause)
}

func (s *Span) print(out *bufio.Writer, o *Options) {
	writeLine(out, "\nchain ", escape.Printable(s.ID))
	writeLine(out, "  from  ", formatTime(s.Start), " to ", formatTime(s.End))
	writeLine(out, "  first ", s.First.String(), "\n  last  ", s.Last.String())
	for _, gap := range s.Gaps {
		writeLine(out, "  gap   ", gap.String())
	}
	for _, overlap := range s.Overlaps {
		writeLine(out, "  overlap ", overlap.String())
	}
	if p := s.Proof; p != nil {
		name := filepath.Base(p.Path)
		proven := fmt.Sprintf("  proven up to position %d, %s, at %s", p.Last.Position, name, formatTime(p.At))
		writeLine(out, escape.Printable(proven))
		longestWait := time.Duration(p.LongestWait) * time.Second
		writeLine(out, fmt.Sprintf("  The longest that a file waited for a token is %v.", longestWait))
	}
	if s.Proof != nil && s.Proof.Last != s.Last {
		writeLine(out, "  No token covers the later files.")
	}
	if s.LoggedLinks > 0 {
		writeLine(out, "  Checked against ", units.Counted(s.LoggedLinks, "link"), " of the log.")
	}
	if s.RetainedFrom > 1 {
		writeLine(out, fmt.Sprintf("  The probe's retention deleted the files before position %d.", s.RetainedFrom))
	}
	if s.First.Position > max(1, s.RetainedFrom) && o.First == nil {
		writeLine(out, "  Earlier files were not seen. To check that they exist, give --first.")
	}
	if o.Last == nil && o.Logged == nil {
		writeLine(out, "  If newer files were removed, that does not show here. ",
			"To check, give the probe's log as --links.")
	}
}

// String returns what follows the word "gap" or "overlap" in a report.
func (i Interval) String() string {
	length := i.End.Sub(i.Start).Round(time.Millisecond)
	return fmt.Sprintf("of %v after position %d, from %s to %s",
		length, i.After, formatTime(i.Start), formatTime(i.End))
}

// describeGood returns the text for a file that is OK: who signed it, and what it says of itself.
func describeGood(f *File) string {
	detail := "signed by " + f.Signer
	if f.CertificateExpired {
		detail += ", whose certificate was valid then and has expired since"
	}
	if !f.StampedAt.IsZero() {
		detail += "; time-stamped at " + formatTime(f.StampedAt)
	}
	switch {
	case f.Vouched != nil:
		detail += "; an operator vouched for it, and it is part of no chain; " + f.Vouched.String()
	case f.wasRecoveredOnTrust():
		detail += "; " + recoveredOnTrust
	case f.Tail != nil && f.Recovered:
		detail += "; recovered at the next start"
	}
	if f.Tail != nil {
		detail += describeTail(f.Tail)
	}
	return detail
}

// describeTail returns a file's number of records and its losses, as clauses that each start with "; ".
func describeTail(tail *manifest.Tail) string {
	detail := "; " + units.Counted(tail.Records, "record")
	if tail.LossUnknown {
		detail += "; an unknown number of records may have been lost since the file before"
	}
	if tail.Quarantined > 0 {
		detail += "; the probe set aside " + units.Counted(tail.Quarantined, "file") + " that it could not vouch for"
	}
	if tail.LostRecords > 0 || len(tail.Gaps) > 0 {
		detail += fmt.Sprintf("; the collector lost %s and saw sequence gaps in %s",
			units.Counted(tail.LostRecords, "record"), units.Counted(uint64(len(tail.Gaps)), "domain"))
	}
	if tail.Period != nil {
		detail += describeLosses(tail.Period)
	}
	return detail
}

// describeLosses returns what a meter lost or aggregated in a period, as clauses that each start with "; ".
func describeLosses(p *manifest.Period) (detail string) {
	if p.KernelDrops+p.LostRecords+p.LinkGaps > 0 {
		detail += "; the probe missed " + units.Counted(p.KernelDrops, "frame")
		detail += ", lost " + units.Counted(p.LostRecords, "record")
		detail += " and had " + units.Counted(p.LinkGaps, "link gap")
	}
	if p.Discarded() > 0 {
		detail += "; the card discarded " + units.Counted(p.Discarded(), "frame")
	}
	if a := p.Aggregated; a != nil {
		detail += fmt.Sprintf("; the probe aggregated %s of new flows from %s to %s",
			units.Counted(a.Packets, "packet"), formatTime(a.From), formatTime(a.To))
	}
	if p.NICUnread {
		detail += "; the card's losses are not fully known"
	}
	return detail
}

func formatTime(t time.Time) string { return t.Format(time.RFC3339) }

// writeLine joins parts without spaces. A write error stays with out, for its Flush.
func writeLine(out *bufio.Writer, parts ...string) {
	_, _ = out.WriteString(strings.Join(parts, "") + "\n")
}
