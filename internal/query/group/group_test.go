package group_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/group"
)

// fill adds seeded flows with Zipf-distributed keys from three goroutines, and returns the sums as a map has them.
func fill(table *group.Table, flows int, keys uint64) map[string]flow.Tally {
	var adding sync.WaitGroup
	each := func(seed uint64, add func([]byte, flow.Tally)) {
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
		each(seed, func(key []byte, t flow.Tally) {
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
		for key, tally := range table.Top(n, group.Octets) {
			got = append(got, string(key))
			if tally != sums[string(key)] {
				t.Fatalf("%.20s has %v, not %v", key, tally, sums[string(key)])
			}
		}
		EqualSlices(t, "the order", got, keys[:cmp.Or(n, len(keys))])
	}
	var firsts string
	for key := range table.TopOfEach(1, 2, group.Flows) {
		firsts += string(key[:1])
	}
	Equal(t, "two of each", firsts, "00112233445566")
	Equal(t, "undercount", table.MaxUndercount(), flow.Tally{})
}

func TestPastTheLimitNoGroupIsShortByMoreThanMaxUndercount(t *testing.T) {
	table := group.Table{Limit: 3200}
	sums := fill(&table, 30_000, 1<<20)
	got := map[string]flow.Tally{}
	for key, tally := range table.Top(0, group.Flows) {
		got[string(key)] = tally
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

func TestSharesGoByTimeAndAddUp(t *testing.T) {
	var text string
	whole := flow.Tally{Records: 1, Packets: 2, Octets: 1300}
	for at, part := range group.Spread(time.Unix(50, 0), time.Unix(180, 0), 60, whole) {
		text += fmt.Sprint(at, part, " ")
	}
	Equal(t, "shares", text, "0 {1 0 100} 60 {0 1 600} 120 {0 1 600} ")
	r := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		start := time.UnixMicro(r.Int64N(1<<51) - 1<<40) // a few lie before 1970
		whole := flow.Tally{Records: 1, Packets: r.Uint64() >> r.IntN(64), Octets: r.Uint64() >> r.IntN(64)}
		end := start.Add(time.Duration(r.Int64N(1<<r.IntN(50)) - 1000)) // some lie before the start
		var sum flow.Tally
		for _, part := range group.Spread(start, end, 1+r.Int64N(1000), whole) {
			sum.Add(part)
		}
		Equal(t, "sum", sum, whole)
	}
}
