package filereader

import (
	"math/rand/v2"
	"testing"

	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
)

func TestTheSetWalkerAgreesWithCheckSets(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	// Every four bytes could start a set of 4, 8 or 12 bytes, and a few have the invalid length 0.
	input := make([]byte, 1<<18)
	for at := 0; at < len(input); at += 4 {
		input[at] = 1
		input[at+3] = byte(4 * (1 + random.IntN(3)))
		if random.IntN(5000) == 0 {
			input[at+3] = 0
		}
	}
	var walker setWalker
	var filled int
	for at := 0; at < len(input)-ipfix.MaxMessage; at += 4 * random.IntN(20) {
		message := input[at : at+ipfix.HeaderLength+4*random.IntN(16000)]
		want := ipfix.CheckSets(message) == nil
		Equal(t, "filled", walker.fills(message, int64(at)), want)
		if want {
			filled++
		}
	}
	AtLeast(t, "messages that their sets fill", filled, 101)
}
