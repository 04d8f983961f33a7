package report

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/top"
)

// TopConfig says what is added up, and how it is shown.
type TopConfig struct {
	top.Config
	Format string // table, json or csv; empty for table
	Width  int    // of the terminal; 0 for no limit
	// LogsRange has JSON and CSV log their time range as information. Otherwise it is a debug message, which leaves
	// the standard error of a script empty.
	LogsRange bool
}

// Top is a top.Query that prints its result. A table without By, Every and further columns is an overview of several
// rankings.
type Top struct {
	*top.Query
	format    string
	width     int
	logsRange bool
	by        *field.List // it only writes values
	result    *top.Result // set by Print
}

// NewTop returns an empty Top; see top.NewQuery.
func NewTop(cfg TopConfig) (t *Top, err error) {
	t = &Top{format: cmp.Or(cfg.Format, "table"), width: cfg.Width, logsRange: cfg.LogsRange}
	isTable := t.format == "table"
	cfg.WantsOverview, cfg.WantsRates = isTable, isTable
	if t.Query, err = top.NewQuery(cfg.Config); err != nil {
		return nil, err
	}
	t.by, err = field.NewList(cfg.By, styleOf(t.format, isTable, t.Zone))
	return t, err
}

// Print finishes the query and writes the report. Call it once, when the workers are idle. With JSON or CSV, the
// caveats are logged as warnings. Write errors are left for out.Flush to report.
func (t *Top) Print(out *bufio.Writer) (err error) {
	if t.result, err = t.Finish(); err != nil {
		return err
	}
	if t.format != "table" {
		t.logNotes()
		t.printRecords(out)
		return t.result.Err()
	}
	for _, line := range append([]string{t.headline(), t.rangeLine()}, t.result.Caveats()...) {
		if line != "" {
			_, _ = out.WriteString(console.Wrap(line, t.width, 0) + "\n")
		}
	}
	switch {
	case t.HasIntervals():
		t.printSeries(out)
	case t.IsOverview():
		t.printOverview(out)
	default:
		t.printRanking(out, t.titles(), t.result.Rows, t.Metric, t.keyFormatter())
	}
	return t.result.Err()
}

// logNotes logs what a table has below its headline.
func (t *Top) logNotes() {
	level := slog.LevelDebug
	if t.logsRange {
		level = slog.LevelInfo
	}
	if line := t.rangeLine(); line != "" {
		slog.Log(context.Background(), level, line)
	}
	for _, caveat := range t.result.Caveats() {
		slog.Warn(caveat)
	}
}

// headline returns the first line of a table: the totals, and the sampling rates if any flow was sampled.
func (t *Top) headline() string {
	total, most := t.result.Total, t.result.MaxSampling
	line := fmt.Sprintf("%s, %s, %s (%s)", units.Counted(total.Records, "flow"), units.Counted(total.Packets, "packet"),
		units.Counted(total.Octets, "octet"), units.SI(float64(total.Octets), "B"))
	if most <= 1 {
		return line
	}
	line += ", sampled at "
	if least := max(t.result.MinSampling, 1); least < most {
		line += oneIn(least) + " to "
	}
	if t.Scaled {
		return line + oneIn(most) + ", and scaled up"
	}
	return line + oneIn(most) + ", and not scaled"
}

// rangeLine returns the time range and the zone that were used, or "" if the answer uses no times.
func (t *Top) rangeLine() string {
	from, to := t.result.Range()
	if from.IsZero() && to.IsZero() && !t.HasIntervals() {
		return ""
	}
	bound := func(at time.Time, otherwise string) string {
		if at.IsZero() {
			return otherwise
		}
		return t.FormatTime(at)
	}
	zone := t.Zone.String()
	if t.Zone == time.Local {
		zone = "local time"
	}
	return fmt.Sprintf("From %s to %s (%s)", bound(from, "the input's start"), bound(to, "the input's end"), zone)
}
