package decode

// This file recognises a file's compression and format by its first bytes.

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"strings"

	"flowprobe/internal/capture/pcapfile"
	"flowprobe/internal/filereader"
	"flowprobe/internal/ipfix"
)

// format is a kind of file content. The values are for failed tests to print.
type format string

const (
	formatIPFIX     format = "IPFIX"
	formatJSONLines format = "JSON Lines"
	formatIPDR      format = "IPDR/XDR"
	formatCapture   format = "capture"

	// These two are recognised only so that the error can name them.
	formatParquet   format = "Parquet"
	formatJSONArray format = "JSON array"
)

// beforeJSON has the bytes that may precede JSON text: white space, byte order marks, and the zeros of UTF-16.
const beforeJSON = "\x00\t\n\r \xef\xbb\xbf\xfe\xff"

// formatOf returns the format of the content that begins with start. Whatever is not recognised counts as IPFIX,
// since the IPFIX reader finds the messages behind a damaged start.
func formatOf(start []byte) format {
	text := bytes.TrimLeft(start, beforeJSON)
	isBlank := len(text) == 0 && len(bytes.Trim(start, "\x00")) > 0
	hasObjectOnLaterLine := bytes.Contains(start, []byte("\n{\"")) && bytes.IndexByte(start, 0) < 0
	switch {
	case bytes.HasPrefix(start, []byte{0, 0, 0, 4}) || bytes.HasPrefix(start, []byte{0, 0, 0, 3}): // the version
		return formatIPDR
	case bytes.HasPrefix(start, []byte("PAR1")):
		return formatParquet
	case pcapfile.IsCapture(start):
		return formatCapture
	case bytes.HasPrefix(start, []byte{0, ipfix.Version}):
		return formatIPFIX
	case bytes.HasPrefix(text, []byte("{")) || hasObjectOnLaterLine || isBlank:
		return formatJSONLines
	case bytes.HasPrefix(text, []byte("[")):
		return formatJSONArray
	}
	return formatIPFIX
}

// peek returns the first bytes of content, and a reader that still has all of it. If a read fails, that reader
// returns the error at the same place.
//
// It does not wait for more bytes from a pipe once the format is certain.
func peek(content io.Reader) (start []byte, whole io.Reader) {
	start = make([]byte, 1024)
	var n int
	var err error
	for err == nil && n < len(start) && !isCertain(start[:n]) {
		var more int
		more, err = content.Read(start[n:])
		n += more
	}
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		err = nil
	}
	return start[:n], io.MultiReader(bytes.NewReader(start[:n]), &failOnce{err}, content)
}

// isCertain reports whether formatOf needs no more than start. IPFIX and IPDR begin with a zero.
func isCertain(start []byte) bool {
	isBinary := len(start) >= ipfix.HeaderLength && start[0] == 0 || pcapfile.IsCapture(start)
	return isBinary || bytes.HasPrefix(bytes.TrimLeft(start, beforeJSON), []byte(`{"`))
}

// failOnce is an empty Reader whose first Read returns err, unless that is nil.
type failOnce struct{ err error }

func (f *failOnce) Read([]byte) (int, error) {
	err := cmp.Or(f.err, io.EOF)
	f.err = nil
	return 0, err
}

// fileReaderStarts has the first bytes of uncompressed IPFIX, of gzip and of bzip2.
const fileReaderStarts = "\x00\x1fB"

// decompress returns the content of a file, and a function to call when it has been read. It leaves gzip and bzip2
// to filereader, which gets past damage in them, and other compressions to pcapfile.
func decompress(in io.Reader, isPaused func() bool) (content io.Reader, release func(), err error) {
	raw := bufio.NewReaderSize(in, 512)
	if start, _ := raw.Peek(1); len(start) == 1 && strings.IndexByte(fileReaderStarts, start[0]) < 0 {
		return pcapfile.Decompress(raw)
	}
	return filereader.DecompressStream(raw, isPaused), func() {}, nil
}
