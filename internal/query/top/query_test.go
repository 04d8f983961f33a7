package top_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
	"flowprobe/internal/query/top"
)

var noon = time.Date(2026, 3, 28, 12, 0, 0, 0, time.UTC)

// rowsOf returns each row as words: the seconds from noon to its interval, its key, its counts and its further columns.
func rowsOf(result *top.Result) (rows []string) {
	var style field.Style
	for row := range result.Rows {
		var words []string
		if result.HasIntervals() {
			words = append(words, fmt.Sprint(row.Start.Unix()-noon.Unix()))
		}
		for _, value := range row.Values {
			words = append(words, string(style.Append(nil, value, 0)))
		}
		words = append(words, fmt.Sprint(row.Records, row.Packets, row.Octets))
		for i := range result.Columns {
			if n, ok := result.Figure(row, i); ok {
				words = append(words, n.String())
			} else {
				words = append(words, "-")
			}
		}
		rows = append(rows, strings.Join(words, " "))
	}
	return rows
}

// ask answers a query from views, each standing for a record without fields.
func ask(t *testing.T, cfg top.Config, flows ...view.Flow) (*top.Result, error) {
	q, err := top.NewQuery(cfg)
	Must(t, err)
	t.Cleanup(q.Close)
	worker := q.NewWorker()
	record := &ipfix.Record{Session: new(ipfix.Session), Template: new(ipfix.Template)}
	for i := range flows {
		worker.Take(record, func() *view.Flow { return &flows[i] })
	}
	return q.Finish()
}

func answer(t *testing.T, cfg top.Config, flows ...view.Flow) *top.Result {
	result, err := ask(t, cfg, flows...)
	Must(t, err)
	return result
}

// flowOf returns a flow of two packets. Its times are in seconds from noon.
func flowOf(start, end int64, octets uint64) view.Flow {
	return view.Flow{
		Has:   view.HasPackets | view.HasOctets | view.HasDuration,
		Start: time.Unix(noon.Unix()+start, 0), End: time.Unix(noon.Unix()+end, 0),
		Duration: time.Duration(end-start) * time.Second,
		Packets:  2, Octets: octets,
	}
}

var minutes, seconds = units.IntervalOf(time.Minute), units.IntervalOf(time.Second)

func TestASumIsSpreadByTimeAndOtherColumnsCountInEachInterval(t *testing.T) {
	cfg := top.Config{Every: minutes, Show: []string{"sum:octets", "sum:duration", "max:octets", "distinct:duration"}}
	flows := []view.Flow{flowOf(50, 180, 1300), flowOf(70, 70, 5)}
	EqualSlices(t, "rows", rowsOf(answer(t, cfg, flows...)),
		[]string{"0 1 0 100 100 10 1300 1", "60 1 3 605 605 60 1300 2", "120 0 1 600 600 60 1300 1"})
	cfg.From, cfg.To = noon.Add(61*time.Second), noon.Add(62*time.Second)
	result := answer(t, cfg, flows...)
	EqualSlices(t, "rows of a range", rowsOf(result), []string{"60 1 3 605 605 60 1300 2"})
	Equal(t, "total octets of a range", result.Total.Octets, 605)
}

func TestSharesAddUp(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for range 100 {
		v := flowOf(0, 0, r.Uint64()>>r.IntN(64))
		v.Start = time.UnixMicro(r.Int64N(1<<r.IntN(59)) - 1<<20)          // some lie before 1970, or after 9999
		v.End = v.Start.Add(time.Duration(r.Int64N(1<<r.IntN(48)) - 1000)) // some lie before the start
		cfg := top.Config{Every: units.IntervalOf(time.Duration(60+r.IntN(1000)) * time.Second), WantsRates: true}
		cfg.Zone = time.FixedZone("", 900*(r.IntN(96)-48))
		var flows, octets uint64
		for row := range answer(t, cfg, v).Rows {
			flows, octets = flows+row.Records, octets+row.Octets
		}
		Equal(t, fmt.Sprint("flows and octets from ", v.Start, " to ", v.End), [2]uint64{flows, octets},
			[2]uint64{1, v.Octets})
	}
}

func TestRatesMatchASortedListOfAllIntervals(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 0))
	for range 40 {
		rates := make([]float64, 2+r.IntN(300))
		var flows []view.Flow
		var sum float64
		oneBusyIn := 1 + r.IntN(30)
		for i := range rates {
			if i == 0 || i == len(rates)-1 || r.IntN(oneBusyIn) == 0 {
				octets := r.Uint64N(1 << r.IntN(40))
				flows = append(flows, flowOf(60*int64(i), 60*int64(i+1), octets))
				rates[i], sum = 8*float64(octets)/60, sum+8*float64(octets)
			}
		}
		got := answer(t, top.Config{Every: minutes, WantsRates: true}, flows...).Rates
		peaks := make([]float64, 64)
		for c := range peaks {
			from := c * len(rates) / len(peaks)
			peaks[c] = slices.Max(rates[from:max((c+1)*len(rates)/len(peaks), from+1)])
		}
		EqualSlices(t, "the chart", got.Peaks(len(peaks)), peaks)
		slices.Sort(rates)
		Equal(t, "intervals", got.Intervals, uint64(len(rates)))
		Equal(t, "percentile, mean and peak", [3]float64{got.Percentile95, got.Mean, got.Peak},
			[3]float64{rates[(95*len(rates)+99)/100-1], sum / float64(60*len(rates)), slices.Max(rates)})
	}
}

func TestAFewFlowsCannotCauseEndlessWorkOrRows(t *testing.T) {
	long := flowOf(-1e9, 0, 1e9)
	result := answer(t, top.Config{Every: seconds}, long)
	AtMost(t, "rows of one long flow", len(rowsOf(result)), top.MaxIntervals)
	Contains(t, fmt.Sprint(result.Caveats()), "last 100,000 intervals get a share of 1 longer flow")

	many := slices.Repeat([]view.Flow{long}, 1000)
	_, err := ask(t, top.Config{Every: seconds}, many...)
	Fails(t, err, "more than 3,600 intervals of 1s", "longer --every")
	result = answer(t, top.Config{Every: seconds, From: noon.Add(-2 * time.Second)}, many...)
	EqualSlices(t, "rows of a short range", rowsOf(result), []string{"-2 0 0 1000", "-1 0 1000 1000"})

	var apart []view.Flow
	for i := range int64(100) {
		apart = append(apart, flowOf(i*100_000, i*100_000, 1))
	}
	result = answer(t, top.Config{Every: seconds}, apart...)
	Equal(t, "rows of flows that lie far apart", len(rowsOf(result)), 100)
	Contains(t, fmt.Sprint(result.Caveats()), "No rows are shown for 9,899,901 silent intervals")
}

func TestCaveatsCountTheirFlows(t *testing.T) {
	plain, sampled, untrue, unknown := flowOf(0, 1, 9), flowOf(0, 1, 9), flowOf(0, 1, 9), flowOf(0, 1, 9)
	sampled.Sampling = 100
	untrue.Has |= view.HasFalseTime
	unknown.Has |= view.HasUnknownRate
	scaled := top.Config{Scaled: true}
	for _, c := range []struct {
		cfg   top.Config
		flows []view.Flow
		want  string // the start of the only caveat; empty for none
	}{
		{top.Config{Every: minutes}, []view.Flow{plain, untrue, untrue}, "The times of 2 flows cannot be true"},
		{top.Config{}, []view.Flow{plain, unknown}, ""},
		{scaled, []view.Flow{sampled, unknown}, "--scale could not scale 1 flow,"},
		{scaled, []view.Flow{unknown, unknown}, "--scale could not scale 2 flows,"},
		{scaled, []view.Flow{plain}, "--scale changed nothing"},
		{scaled, []view.Flow{plain, sampled}, ""},
		{top.Config{Show: []string{"max:ingress"}}, []view.Flow{plain}, "No flow has a value for max:ingress"},
	} {
		got := answer(t, c.cfg, c.flows...).Caveats()
		Equal(t, fmt.Sprint("number of ", got), len(got), min(len(c.want), 1))
		Contains(t, fmt.Sprint(got), "["+c.want)
	}
}

func TestDistinctValuesPastTheLimitAreReported(t *testing.T) {
	var flows []view.Flow
	for i := range uint64(20_000) {
		flows = append(flows, flowOf(0, 0, i))
	}
	result := answer(t, top.Config{Show: []string{"distinct:octets"}, Limit: 32, Memory: 1}, flows[:1000]...)
	EqualSlices(t, "within the limit", append(rowsOf(result), result.Caveats()...), []string{"1000 2000 499500 1000"})
	result = answer(t, top.Config{Show: []string{"distinct:octets"}, Limit: 32}, flows...)
	Contains(t, fmt.Sprint(result.Caveats()), "too many distinct values")
}

// hostCounts is what a host has in an interval, by a plain count of packets.
type hostCounts struct {
	packets, octets, sent, received int
	peers                           map[string]bool
}

func TestHostsMatchAPlainCountOfPacketsHoweverTheyWereStored(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 0))
	var packets []Packet
	counts := map[string]*hostCounts{} // by the interval and the host
	for i := range 6000 {
		// Each exchange has a port of its own and lies within a second, so that no flow spans intervals.
		at := noon.Add(time.Duration(i) * 100 * time.Millisecond)
		hosts := [2]string{fmt.Sprint("192.0.2.", r.IntN(100)), fmt.Sprint("192.0.2.", r.IntN(30))}
		ports := [2]uint16{uint16(2000 + i), 53}
		for n := range 1 + r.IntN(3) {
			from, to, size := hosts[n%2], hosts[1-n%2], 28+r.IntN(500)
			frame := Ether(IP(from, to), UDP(ports[n%2], ports[1-n%2]), Payload(size-28))
			packets = append(packets, Spaced(at.Add(time.Duration(n)*time.Millisecond), 0, frame)...)
			for host := range map[string]bool{from: true, to: true} {
				key := fmt.Sprint(i/600*60, " ", host)
				c := cmp.Or(counts[key], &hostCounts{peers: map[string]bool{}})
				counts[key], c.packets, c.octets = c, c.packets+1, c.octets+size
				c.peers[from], c.peers[to] = true, true
				if host == from {
					c.sent += size
				}
				if host == to {
					c.received += size
				}
			}
		}
	}
	var want []string
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		c := counts[key]
		want = append(want, fmt.Sprintln(key, c.packets, c.octets, c.sent, c.received, len(c.peers), c.octets))
	}
	for _, isBiflow := range []bool{false, true} {
		meter := MeterConfig()
		meter.Cache.Biflow = isBiflow
		path, _ := MeterFile(t, meter, Pcap(packets), nil)
		for _, memory := range []int{0, 1} {
			show := []string{"distinct:host", "sum:octetDeltaCount"}
			q, err := top.NewQuery(top.Config{By: []string{"host"}, Show: show, Every: minutes, Memory: memory})
			Must(t, err)
			inputs := fileset.Set{Source: &source.Source{}, Files: []string{path}}
			q.Prepare(inputs.Source)
			Must(t, inputs.ReadInParallel(q.Parts(), q.NewWorker))
			result, err := q.Finish()
			Must(t, err)
			var got []string
			for _, row := range rowsOf(result) {
				const flowsColumn = 2 // the number of flows does depend on how they were stored
				words := slices.Delete(strings.Fields(row), flowsColumn, flowsColumn+1)
				got = append(got, strings.Join(words, " ")+"\n")
			}
			slices.Sort(got)
			EqualSlices(t, fmt.Sprintf("rows with biflows %v and memory %d", isBiflow, memory), got, want)
			q.Close()
		}
	}
}
