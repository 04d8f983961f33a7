package escape_test

import (
	"testing"

	"flowprobe/internal/cli/escape"
	. "flowprobe/internal/lab/testenv"
)

func TestNothingThatSteersATerminalGetsThrough(t *testing.T) {
	shown := escape.Printable("é\x1b[2J\n\x7f\u009b\u202e\xff\"")
	Equal(t, "shown", shown, `é\u001b[2J\u000a\u007f\u009b\u202e`+"\ufffd\"")
	Equal(t, "in JSON", string(escape.Append(nil, []byte(`"\`), true)), `\"\\`)
}
