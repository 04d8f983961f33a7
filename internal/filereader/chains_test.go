package filereader

import (
	"math/rand/v2"
	"testing"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

func TestRememberedChainsAgreeWithWalkingThem(t *testing.T) {
	random, input := rand.New(rand.NewPCG(1, 0)), make([]byte, 1<<18)
	for at := 0; at < len(input); at += 4 {
		input[at], input[at+3] = 1, byte(4*(1+random.IntN(3)))
		if random.IntN(5000) == 0 {
			input[at+3] = 0
		}
	}
	var chains setChains
	var filled int
	for at := 0; at < len(input)-ipfix.MaxMessage; at += 4 * random.IntN(20) {
		message := input[at : at+ipfix.HeaderLength+4*random.IntN(16000)]
		want := ipfix.CheckSets(message) == nil
		Equal(t, "filled", chains.fill(message, int64(at)), want)
		if want {
			filled++
		}
	}
	Equal(t, "some are", filled > 100, true)
}
