package initial

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
)

// keysOf parses an Initial, and derives its keys.
func keysOf(t *testing.T, packet []byte) (k Keys, p Packet) {
	Equal(t, "kind", p.Parse(packet), Initial)
	var o Opener
	o.Init()
	o.Derive(&k, &p)
	return k, p
}

func TestTheKeysOfTheSpecifications(t *testing.T) {
	for version2, want := range map[bool]string{
		// RFC 9001, A.1
		false: "1f369613dd76d5467730efcbe3b1a22d fa044b2f42a3fd3b46fb255c 9f50449e04a0e810283a1e9933adedd2",
		// RFC 9369, A.1
		true: "8b1a0bc121284290a29e0971b5cd045d 91f73e2351d8fa91660e909f 45b95e15235d6f45a6b19cbcb0294ba9",
	} {
		k, _ := keysOf(t, traffic.Initial{Version2: version2, KeyedBy: string(Hex("8394c8f03e515708"))}.Seal())
		Equal(t, "keys", fmt.Sprintf("%x %x %x", k.key, k.iv, k.headerKey), want)
	}
	Equal(t, "the packet number of RFC 9000, A.3", expandNumber(0x9b32, 16, 0xa82f30eb), 0xa82f9b32)
}

func TestAssemblyAndPortableCodeOpenWhatTheStandardLibrarySealed(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for _, o := range []*Opener{{}, {portable: true}} {
		for size := 2; size < MaxPacket-100; size += 1 + size/50 {
			frames := make([]byte, size)
			_, _ = random.Read(frames)
			packet := traffic.Initial{KeyedBy: string(frames[:min(size, 20)]), Token: strings.Repeat("t", size%37)}
			k, p := keysOf(t, packet.Seal(frames))
			EqualSlices(t, fmt.Sprint("frames of ", size, " bytes"), o.Open(&k, &p), append(frames, 0, 0))
			p.Bytes[random.Uint64()%uint64(len(p.Bytes))] ^= 1 << (size % 8)
			if got := o.Open(&k, &p); got != nil {
				t.Errorf("%d bytes with a flipped bit: got %d bytes of frames, want nil", size, len(got))
			}
		}
	}
}
