package initial

import (
	"crypto/subtle"

	"golang.org/x/sys/cpu"
)

var hasInstructions = cpu.X86.HasAES && cpu.X86.HasPCLMULQDQ && cpu.X86.HasAVX

// encrypt applies AES-128 to each of one or more blocks.
//
//go:noescape
func encrypt(key *[16]byte, blocks []byte)

// ghash sets sum to the GHASH of a multiple of four blocks. The key is that of POLYVAL (RFC 8452, appendix A).
//
//go:noescape
func ghash(sum *[16]byte, key *[2]uint64, blocks []byte)

// encryptBlock encrypts o.block.
func (o *Opener) encryptBlock(key *[16]byte) {
	if !hasInstructions || o.portable {
		o.encryptBlockPortably(key)
		return
	}
	encrypt(key, o.block[:])
}

// open is that of AES-GCM, with o.nonce. The header lies in o.header.
func (o *Opener) open(key *[16]byte, header, sealed []byte) []byte {
	if !hasInstructions || o.portable {
		return o.openPortably(key, header, sealed)
	}
	text, tag := sealed[:len(sealed)-tagSize], [tagSize]byte(sealed[len(sealed)-tagSize:])
	// Block 0 becomes the hash's key, block 1 the tag's mask, and the rest the text's.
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
	timesX := [2]uint64{low<<1 ^ high>>63, high<<1 ^ low>>63 ^ high>>63*0xc2<<56}
	end := len(be.AppendUint64(be.AppendUint64(padded(append(padded(header), text...)), 8*uint64(len(header))), 8*uint64(len(text))))
	ghash(&o.block, &timesX, o.header[leadingZeros-(-end&63):leadingZeros+end])
	subtle.XORBytes(o.block[:], o.block[:], stream[16:32])
	if o.block != tag {
		return nil
	}
	return stream[32:][:subtle.XORBytes(stream[32:], stream[32:], text)]
}

// padded fills b's last block with zeros.
func padded(b []byte) []byte {
	var zeros [15]byte
	return append(b, zeros[:-len(b)&15]...)
}
