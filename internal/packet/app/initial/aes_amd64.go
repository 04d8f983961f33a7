package initial

import (
	"crypto/subtle"

	"golang.org/x/sys/cpu"
)

var hasInstructions = cpu.X86.HasAES && cpu.X86.HasPCLMULQDQ && cpu.X86.HasAVX

// encrypt encrypts one or more whole blocks in place with AES-128, each on its own.
//
//go:noescape
func encrypt(key *[16]byte, blocks []byte)

// ghash sets sum to the GHASH of blocks, whose number must be a multiple of four. It takes the hash key in the form
// that POLYVAL uses (RFC 8452, appendix A).
//
//go:noescape
func ghash(sum *[16]byte, key *[2]uint64, blocks []byte)

// encryptBlock encrypts o.block in place with AES-128.
func (o *Opener) encryptBlock(key *[16]byte) {
	if !hasInstructions || o.portable {
		o.encryptBlockPortably(key)
		return
	}
	encrypt(key, o.block[:])
}

// open authenticates and decrypts sealed with AES-GCM and o.nonce. It returns the plaintext, which lies in o.plain,
// or nil if the tag is wrong. The header must lie in o.header after the leadingZeros, since GHASH's input is built
// there.
func (o *Opener) open(key *[16]byte, header, sealed []byte) []byte {
	if !hasInstructions || o.portable {
		return o.openPortably(key, header, sealed)
	}
	text, tag := sealed[:len(sealed)-tagSize], [tagSize]byte(sealed[len(sealed)-tagSize:])
	// All counter blocks are encrypted in one call. Block 0 becomes the hash key, block 1 the tag's mask, and the
	// rest the key stream for the text.
	stream := o.plain[:2*16+(len(text)+15)&^15]
	clear(stream[:16])
	high, low := be.Uint64(o.nonce[:]), uint64(be.Uint32(o.nonce[8:]))<<32
	for block := stream[16:]; len(block) >= 16; block = block[16:] {
		low++
		be.PutUint64(block, high)
		be.PutUint64(block[8:], low)
	}
	encrypt(key, stream)

	high, low = be.Uint64(stream), be.Uint64(stream[8:])
	polyvalKey := [2]uint64{low<<1 ^ high>>63, high<<1 ^ low>>63 ^ high>>63*0xc2<<56}
	hashed := padded(append(padded(header), text...))
	hashed = be.AppendUint64(hashed, 8*uint64(len(header)))
	hashed = be.AppendUint64(hashed, 8*uint64(len(text)))
	zeros := -len(hashed) & 63 // to make a multiple of four blocks
	ghash(&o.block, &polyvalKey, o.header[leadingZeros-zeros:leadingZeros+len(hashed)])
	subtle.XORBytes(o.block[:], o.block[:], stream[16:32])
	if o.block != tag {
		return nil
	}
	plain := stream[32:]
	return plain[:subtle.XORBytes(plain, plain, text)]
}

// padded appends zeros to b up to a multiple of the block size.
func padded(b []byte) []byte {
	var zeros [15]byte
	return append(b, zeros[:-len(b)&15]...)
}
