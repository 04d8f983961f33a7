package textfile_test

import (
	"fmt"
	"strings"
	"testing"

	"flowprobe/internal/cli/textfile"
	. "flowprobe/internal/lab/testenv"
)

func lines(t *testing.T, content string) (seen []string) {
	Must(t, textfile.Lines(strings.NewReader(content), func(number int, line []byte, fault error) error {
		if fault != nil {
			line = []byte(fault.Error())
		}
		seen = append(seen, fmt.Sprintf("%d %s", number, line))
		return nil
	}))
	return seen
}

func TestTextAsEditorsSaveIt(t *testing.T) {
	for _, content := range []string{
		"ab\n\né", "\ufeffab\r\n\r\n é \r\n\x1a", "ab\r\ré\r",
		"\xff\xfea\x00b\x00\n\x00\n\x00\xe9\x00", // UTF-16LE, with a byte-order mark
		"\x00a\x00b\x00\n\x00\n\x00\xe9",         // UTF-16BE, without
	} {
		Equal(t, fmt.Sprintf("%q", content), fmt.Sprint(lines(t, content)), "[1 ab 3 é]")
	}
}

func TestALineThatCannotBeReadCostsNoOther(t *testing.T) {
	Equal(t, "lines", fmt.Sprint(lines(t, "caf\xe9\n"+strings.Repeat("x", textfile.MaxLine+1)+"\nok")),
		"[1 it is not UTF-8 (save the file as UTF-8) 2 it is longer than the limit of 4 MB 3 ok]")
}
