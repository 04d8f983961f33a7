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

// fill adds seeded flows from three goroutines, and returns the right sums.
func fill(table *group.Table, flows int, keys uint64) map[string]flow.Tally {
	var adding sync.WaitGroup
	each := func(seed uint64, add func([]byte, flow.Tally)) {
		r := rand.New(rand.NewPCG(seed, 0))
		zipf := rand.NewZipf(r, 1.01, 1, keys)
		for range flows {
			n := zipf.Uint64()
			add(fmt.Append(nil, n%7, strings.Repeat("x", int(n/99999%2*n%70000/69990*70000)), n), flow.Tally{Records: 1, Packets: r.Uint64N(3), Octets: r.Uint64N(9)})
		}
	}
	right := map[string]flow.Tally{}
	for seed := range uint64(3) {
		adding.Go(func() {
			adder := group.Adder{Table: table}
			each(seed, adder.Add)
			adder.Flush()
		})
		each(seed, func(key []byte, t flow.Tally) {
			t.Add(right[string(key)])
			right[string(key)] = t
		})
	}
	adding.Wait()
	return right
}

func TestRankingsAreThoseOfAMap(t *testing.T) {
	flows := 400_000 // more keys than the adders keep to themselves
	if testing.Short() {
		flows = 20_000
	}
	var table group.Table
	right := fill(&table, flows, 1<<40)
	keys := slices.SortedFunc(maps.Keys(right), func(a, b string) int { return cmp.Or(cmp.Compare(right[b].Octets, right[a].Octets), cmp.Compare(a, b)) })
	for _, n := range []int{100, 0} {
		var got []string
		for key, tally := range table.Top(n, group.Octets) {
			got = append(got, string(key))
			if tally != right[string(key)] {
				t.Fatalf("%.20s has %v, not %v", key, tally, right[string(key)])
			}
		}
		Equal(t, "the order", slices.Equal(got, keys[:cmp.Or(n, len(keys))]), true)
	}
	var firsts string
	for key := range table.TopOfEach(1, 2, group.Flows) {
		firsts += string(key[:1])
	}
	Equal(t, "two of each", firsts, "00112233445566")
	Equal(t, "slack", table.Slack(), flow.Tally{})
}

func TestPastTheLimitNoGroupIsShortByMoreThanIsSaid(t *testing.T) {
	table := group.Table{Limit: 3200}
	right, got := fill(&table, 30_000, 1<<20), map[string]flow.Tally{}
	for key, tally := range table.Top(0, group.Flows) {
		got[string(key)] = tally
	}
	slack := table.Slack()
	Equal(t, fmt.Sprint(len(got), " groups and ", slack), len(got) <= 3200 && slack.Records > 0 && slack.Records < 100, true)
	for key, want := range right {
		if short := want.Minus(got[key]); short.Records > slack.Records || short.Packets > slack.Packets || short.Octets > slack.Octets {
			t.Fatalf("%.20s is short by %v, and the slack is %v", key, short, slack)
		}
	}
}

func TestSharesGoByTimeAndAddUp(t *testing.T) {
	var text string
	for at, part := range group.Spread(time.Unix(50, 0), time.Unix(180, 0), 60, flow.Tally{Records: 1, Packets: 2, Octets: 1300}) {
		text += fmt.Sprint(at, part, " ")
	}
	Equal(t, "shares", text, "0 {1 0 100} 60 {0 1 600} 120 {0 1 600} ")
	r := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		start, whole := time.UnixMicro(r.Int64N(1<<51)-1<<40), flow.Tally{Records: 1, Packets: r.Uint64() >> r.IntN(64), Octets: r.Uint64() >> r.IntN(64)}
		var sum flow.Tally
		for _, part := range group.Spread(start, start.Add(time.Duration(r.Int64N(1<<r.IntN(50))-1000)), 1+r.Int64N(1000), whole) {
			sum.Add(part)
		}
		Equal(t, "sum", sum, whole)
	}
}
