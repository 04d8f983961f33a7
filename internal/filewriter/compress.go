package filewriter

import (
	"bytes"
	"errors"
	"io"
	"strings"

	"github.com/dsnet/compress/bzip2"
	"github.com/klauspost/compress/gzip"

	"flowprobe/internal/filereader"
)

// Compression is a compression format of RFC 5655, section 10. A pointer to one is a flag value.
type Compression uint8

// The compression formats.
const (
	None Compression = iota
	Gzip
	Bzip2
)

// Suffix returns what the format adds to a file's name.
func (c Compression) Suffix() string { return [...]string{"", ".gz", ".bz2"}[c] }

func (c Compression) String() string { return [...]string{"none", "gzip", "bzip2"}[c] }

// Set takes the format from its name: none, gzip or bzip2.
func (c *Compression) Set(name string) error {
	for *c = range Bzip2 + 1 {
		if c.String() == name {
			return nil
		}
	}
	return errors.New("want none, gzip or bzip2")
}

// Type names the value in a command's help.
func (*Compression) Type() string { return "none|gzip|bzip2" }

// CompressionOf returns the format that a file's name stands for.
func CompressionOf(name string) Compression {
	for _, c := range []Compression{Gzip, Bzip2} {
		if strings.HasSuffix(name, c.Suffix()) {
			return c
		}
	}
	return None
}

// compressor makes each block a whole gzip member or bzip2 stream, so that damage to one
// block leaves the others readable. Both formats allow any number of them in a row.
type compressor struct {
	format Compression
	gzip   *gzip.Writer
	bzip2  *bzip2.Writer
	out    bytes.Buffer
}

// compress returns a block as it is to be stored. The result is valid until the next call.
func (c *compressor) compress(block []byte) (_ []byte, err error) {
	var w io.WriteCloser
	c.out.Reset()
	switch c.format {
	case None:
		return block, nil
	case Gzip:
		if c.gzip == nil {
			c.gzip = gzip.NewWriter(nil)
		}
		c.gzip.Reset(&c.out)
		c.gzip.Extra = []byte(filereader.SmallMemberField)
		w = c.gzip
	case Bzip2:
		if c.bzip2 == nil {
			c.bzip2, err = bzip2.NewWriter(&c.out, &bzip2.WriterConfig{Level: bzip2.BestCompression})
		} else {
			err = c.bzip2.Reset(&c.out)
		}
		w = c.bzip2
	}
	if err == nil {
		_, err = w.Write(block)
		err = errors.Join(err, w.Close())
	}
	return c.out.Bytes(), err
}
