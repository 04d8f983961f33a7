package filereader

import (
	"bytes"

	"flowprobe/internal/host/osfile"
)

const (
	// beforeChainID is how the head of a meter's file begins.
	beforeChainID = `"head":{"chain":{"id":"`
	// chainIDWithin is how far into its content a meter's file has the chain id.
	chainIDWithin = 256
)

// ChainID returns the id of the chain that the head of the file at path claims, or "". Nothing
// is verified, so the id may be forged. For a meter's file it needs no decoder.
func (p *Peeker) ChainID(path string) string {
	start, _ := p.readEnds(path)
	switch compressionOf(start) {
	case gzipped:
		start = p.gunzip(start, chainIDWithin)
	case bzipped:
		start = p.bunzip2(start, chainIDWithin)
	case uncompressed:
		start = start[:min(len(start), chainIDWithin)]
	}
	_, rest, _ := bytes.Cut(start, []byte(beforeChainID))
	if id, _, found := bytes.Cut(rest, []byte(`"`)); found {
		return string(id)
	}
	if head, _ := ReadHead(osfile.System{}, path); head != nil && head.Chain != nil {
		return head.Chain.ID
	}
	return ""
}
