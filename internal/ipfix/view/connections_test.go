package view_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
)

// report returns a record of a connection. The keys are JSON members that tell the connection from others.
func report(keys string, event view.Event, octets int) string {
	return fmt.Sprintf(`{%s,"firewallEvent":%d,"initiatorOctets":%d}`, keys, event, octets)
}

func update(keys string, octets int) string   { return report(keys, view.FlowUpdated, octets) }
func teardown(keys string, octets int) string { return report(keys, view.FlowDeleted, octets) }

// exporter returns the options record that names a domain's exporter.
func exporter(domain int, address string) string {
	const line = `{"@scopes":1,"@domain":%d,"observationDomainId":%[1]d,"originalExporterIPv4Address":%q}`
	return fmt.Sprintf(line, domain, address)
}

func TestATeardownAddsWhatItsUpdatesHaveNotSaid(t *testing.T) {
	const (
		id        = `"flowId":1`
		started   = id + `,"flowStartSeconds":"2026-03-10T12:00:00"`
		restarted = id + `,"flowStartSeconds":"2026-03-10T13:00:00"`
	)
	withCounter := func(element string, lines ...string) []string {
		return []string{strings.ReplaceAll(strings.Join(lines, "\n"), "initiatorOctets", element)}
	}
	for _, c := range []struct {
		name  string
		lines []string
		want  string
	}{
		{"all was said", []string{update(id, 30), update(id, 10), teardown(id, 40)}, "30 10 0"},
		{"an update was lost", []string{update(id, 30), teardown(id, 45)}, "30 15"},
		{"a short connection", []string{teardown(id, 7), teardown(id, 7)}, "7 7"},
		{"an update comes late", []string{update(id, 30), teardown(id, 40), update(id, 10)}, "30 10 0"},
		{"the total has wrapped around", []string{update(id, 30), teardown(id, 4)}, "30 0"},
		{"an id is used again", []string{update(id, 30), teardown(id, 30), teardown(id, 8)}, "30 0 8"},
		{"and the first teardown was lost", []string{update(started, 30), teardown(restarted, 8)}, "30 8"},
		{"by other hosts", []string{update(id, 30), teardown(id+`,"sourceTransportPort":9`, 8)}, "30 8"},
		{"another id", []string{update(id, 30), teardown(`"flowId":2`, 8)}, "30 8"},
		{"only the teardown has the start", []string{update(id, 30), teardown(started, 35)}, "30 5"},
		{"two firewalls", []string{
			exporter(1, "192.0.2.1"), exporter(2, "192.0.2.2"),
			update(id+`,"@domain":1`, 30), teardown(id+`,"@domain":2`, 8), teardown(id+`,"@domain":1`, 30),
		}, "30 8 0"},
		{"two firewalls without names", []string{
			update(id, 30), update(id, 20), teardown(id, 30), teardown(id, 25),
		}, "30 20 0 5"},
		{"a denial", []string{update(id, 30), report(id, view.FlowDenied, 5), teardown(id, 35)}, "30 5 5"},
		{"delta counters", withCounter("octetDeltaCount", update(id, 30), teardown(id, 40)), "30 40"},
		{"post counters", withCounter("postOctetDeltaCount", update(id, 30), teardown(id, 40)), "30 40"},
		{"running totals", withCounter("octetTotalCount", update(id, 30), teardown(id, 40)), "30 10"},
	} {
		Equal(t, c.name, reducedOctets(t, strings.Join(c.lines, "\n")), c.want)
	}
}

func TestAConnectionsTotalDoesNotDependOnTheOrderOfItsRecords(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var lines []string
	var want uint64
	for id := range 200 {
		keys, total := fmt.Sprint(`"flowId":`, id), random.IntN(3)
		for range random.IntN(4) {
			octets := random.IntN(1000)
			total += octets
			lines = append(lines, update(keys, octets))
		}
		lines = append(lines, teardown(keys, total))
		want += uint64(total)
	}
	random.Shuffle(len(lines), func(i, j int) { lines[i], lines[j] = lines[j], lines[i] })
	var totals view.Totals
	var got uint64
	viewsOf(t, strings.Join(lines, "\n"), func(f *view.Flow) string {
		totals.Reduce(f)
		got += f.Octets
		return ""
	})
	Equal(t, "octets", got, want)
}

func TestAnUpdateCoversTheTimeSinceTheLastOne(t *testing.T) {
	at := func(clock string) string {
		return `"flowId":1,"flowStartSeconds":"2026-03-10T12:00:00","responderPackets":2,` +
			`"observationTimeSeconds":"2026-03-10T` + clock + `"`
	}
	lines := []string{update(at("12:01:00"), 1), update(at("12:02:00"), 1), teardown(at("12:02:30"), 3)}
	var totals view.Totals
	got := viewsOf(t, strings.Join(lines, "\n"), func(f *view.Flow) string {
		totals.Reduce(f)
		return fmt.Sprint(f.Start.Format(time.TimeOnly), " ", f.ReversePackets, " ", f.HasAll(view.HasTotals))
	})
	Equal(t, "starts, replies and notes", got, "12:00:00 2 false\n12:01:00 2 false\n12:02:00 0 true")
}
