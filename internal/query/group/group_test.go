package group_test

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/group"
)

// fill adds seeded flows with Zipf-distributed keys from three goroutines, and returns the sums as a map has them.
func fill(table *group.Table, flows int, keys uint64) map[string]flow.Tally {
	var adding sync.WaitGroup
	each := func(seed uint64, add func([]byte, flow.Tally, ...group.Cell)) {
		r := rand.New(rand.NewPCG(seed, 0))
		zipf := rand.NewZipf(r, 1.01, 1, keys)
		for range flows {
			n := zipf.Uint64()
			// The first byte is one of seven prefixes, and a few keys are longer than a chunk.
			padding := strings.Repeat("x", int(n/99999%2*n%70000/69990*70000))
			add(fmt.Append(nil, n%7, padding, n), flow.Tally{Records: 1, Packets: r.Uint64N(3), Octets: r.Uint64N(9)})
		}
	}
	sums := map[string]flow.Tally{}
	for seed := range uint64(3) {
		adding.Go(func() {
			adder := group.Adder{Table: table}
			each(seed, adder.Add)
			adder.Flush()
		})
		each(seed, func(key []byte, t flow.Tally, _ ...group.Cell) {
			t.Add(sums[string(key)])
			sums[string(key)] = t
		})
	}
	adding.Wait()
	return sums
}

func TestRankingsMatchASortedMap(t *testing.T) {
	flows := 400_000 // more keys than the adders' local tables hold
	if testing.Short() {
		flows = 20_000
	}
	var table group.Table
	sums := fill(&table, flows, 1<<40)
	keys := slices.SortedFunc(maps.Keys(sums), func(a, b string) int {
		return cmp.Or(cmp.Compare(sums[b].Octets, sums[a].Octets), cmp.Compare(a, b))
	})
	for _, n := range []int{100, 0} {
		var got []string
		for g := range table.Top(n, group.Octets) {
			key, tally := g.Key(), g.Tally()
			got = append(got, string(key))
			if tally != sums[string(key)] {
				t.Fatalf("%.20s has %v, not %v", key, tally, sums[string(key)])
			}
		}
		EqualSlices(t, "the order", got, keys[:cmp.Or(n, len(keys))])
	}
	Equal(t, "undercount", table.MaxUndercount(), flow.Tally{})
}

func TestPastTheLimitNoGroupIsShortByMoreThanMaxUndercount(t *testing.T) {
	table := group.Table{Limit: 3200}
	sums := fill(&table, 30_000, 1<<20)
	got := map[string]flow.Tally{}
	for g := range table.Top(0, group.Flows) {
		got[string(g.Key())] = g.Tally()
	}
	most := table.MaxUndercount()
	AtMost(t, "groups", len(got), 3200)
	Between(t, "undercount of flows", most.Records, 1, 99)
	for key, want := range sums {
		short := want.Minus(got[key])
		if short.Records > most.Records || short.Packets > most.Packets || short.Octets > most.Octets {
			t.Fatalf("%.20s is short by %v, want at most %v", key, short, most)
		}
	}
}

func TestPartitionsAreExactThoughTheTableCannotHoldThem(t *testing.T) {
	for _, memory := range []int{0, 1} { // with 1, each batch goes to the file
		var scratch group.Scratch
		table := group.Table{PartitionBytes: 1, Scratch: &scratch, Memory: memory, Limit: 10_000}
		sums := fill(&table, 20_000, 1<<40)
		AtLeast(t, "groups, which must be over the limit", len(sums), 30_000)
		want := slices.SortedFunc(maps.Keys(sums), func(a, b string) int {
			return cmp.Or(cmp.Compare(a[0], b[0]), cmp.Compare(sums[b].Octets, sums[a].Octets), cmp.Compare(a, b))
		})
		var got []string
		for partition := range table.Partitions {
			for g := range partition.Top(0, group.Octets) {
				got = append(got, string(g.Key()))
				Equal(t, "tally", g.Tally(), sums[string(g.Key())])
			}
		}
		EqualSlices(t, "the order", got, want)
		Equal(t, "undercount", table.MaxUndercount(), flow.Tally{})
		Must(t, scratch.Err())
		scratch.Close()
	}
}

func TestAPartitionOverTheLimitIsReportedAsShort(t *testing.T) {
	table := group.Table{PartitionBytes: 1, Scratch: new(group.Scratch), Limit: 100}
	fill(&table, 2000, 1<<40)
	for partition := range table.Partitions {
		AtMost(t, "groups", len(slices.Collect(partition.All)), 100)
	}
	AtLeast(t, "undercount", table.MaxUndercount().Records, 1)
}

func TestAListOutgrowsItsMemoryAndLeavesNoFile(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	const length = 10_000
	var table group.Table
	adder := group.Adder{Table: &table}
	for i := range uint64(length) {
		adder.Add(fmt.Appendf(nil, "%1000d", i), flow.Tally{Octets: i})
	}
	adder.Flush()
	fillList := func() *group.List {
		list := &group.List{Scratch: new(group.Scratch)}
		t.Cleanup(list.Scratch.Close)
		for g := range table.Top(0, group.Flows) { // these are all 0, so the keys decide
			list.Append(g)
		}
		return list
	}
	list := fillList()
	var next uint64
	for g := range list.All {
		Equal(t, "octets", g.Tally().Octets, next)
		next++
	}
	Equal(t, "groups", next, length)
	files, _ := filepath.Glob(filepath.Join(dir, "*"))
	Equal(t, "files", len(files), 0)

	t.Setenv("TMPDIR", filepath.Join(dir, "absent"))
	Fails(t, fillList().Scratch.Err(), "temporary file in "+dir, "no such file", "set TMPDIR")
}

func TestCellsAreExactAndRankTheirGroups(t *testing.T) {
	ops := []group.Op{group.Sum, group.Mean, group.Max, group.Min}
	table := group.Table{Ops: ops}
	adder := group.Adder{Table: &table}
	for key, values := range map[string][]group.Number{
		"huge":     slices.Repeat([]group.Number{group.Whole(math.MaxUint64)}, 3),
		"mixed":    {group.Whole(1), group.Billionths(500_000_000).Negated(), group.Billionths(1)},
		"negative": {group.Whole(7).Negated(), group.Whole(2).Negated()},
		"empty":    nil,
	} {
		adder.Add([]byte(key), flow.Tally{}, make([]group.Cell, len(ops))...)
		for _, n := range values {
			adder.Add([]byte(key), flow.Tally{}, slices.Repeat([]group.Cell{{Number: n, Count: 1}}, len(ops))...)
		}
	}
	adder.Flush()
	for _, n := range []int{4, 0} {
		var got []string
		for g := range table.Top(n, group.FirstCell+1) {
			row := string(g.Key())
			for i, op := range ops {
				if result, ok := op.Result(g.Cell(i)); ok {
					row += " " + result.String()
				}
			}
			got = append(got, row)
		}
		EqualSlices(t, "rows", got, []string{
			"huge 55340232221128654845" + strings.Repeat(" 18446744073709551615", 3),
			"mixed 0.500000001 0.166666667 1 -0.5",
			"negative -9 -4.5 -2 -7",
			"empty",
		})
	}
}
