package decode

import (
	"errors"
	"io"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	. "flowprobe/internal/lab/testenv"
)

func TestAFormatIsToldByItsFirstBytes(t *testing.T) {
	for start, want := range map[string]format{
		"\x00\x0a\x00\x10":         formatIPFIX,
		"":                         formatIPFIX,
		"\x00\x00\x00\x00":         formatIPFIX,
		"damaged\x00\n{\"":         formatIPFIX,
		"\x00\x00\x00\x03":         formatIPDR,
		"\x00\x00\x00\x04":         formatIPDR,
		"\xd4\xc3\xb2\xa1\x02\x00": formatCapture,
		"\x0a\x0d\x0d\x0a":         formatCapture,
		"{":                        formatJSONLines,
		"\xef\xbb\xbf {":           formatJSONLines,
		"\xfe\xff\x00{":            formatJSONLines,
		"\n\n":                     formatJSONLines,
		"cut\":1}\n{\"":            formatJSONLines,
		" [{":                      formatJSONArray,
		"PAR1":                     formatParquet,
	} {
		Equal(t, strconv.Quote(start), formatOf([]byte(start)), want)
	}
}

func TestAReadErrorWhilePeekingComesAfterTheBytesBeforeIt(t *testing.T) {
	failing := &failOnce{errors.New("the disk failed")}
	start, whole := peek(io.MultiReader(iotest.OneByteReader(strings.NewReader("{}")), failing))
	Equal(t, "start", string(start), "{}")
	content, err := io.ReadAll(whole)
	Equal(t, "content", string(content), "{}")
	Fails(t, err, "the disk failed")
}
