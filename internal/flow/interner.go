package flow

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
)

// Fold mixes two words by a full multiplication. With random seeds in both,
// nobody on the link can aim packets at one result.
func Fold(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return hi ^ lo
}

// Interner makes short keys. The first encapsulations that it meets get a number, which they keep for good. Later
// ones travel beside their keys, so memory stays bounded when each flow has a label or a tunnel id of its own.
// One goroutine owns an Interner.
type Interner struct {
	Encapsulations *Encapsulations

	last     Encapsulation // the latest encapsulation that had a number
	lastBits uint64        // its bits of ShortKey.Rest
	seeds    [4]uint64
	used     uint32 // the highest number so far
	// known has a bit set for the hash of each encapsulation that has a number. Unlike numbers, it stays in the
	// CPU's caches, which makes it cheap to turn away new encapsulations once the table is full.
	known [1 << 11]uint64
	// numbers is a hash table, probed linearly. A slot is 0, or has a number below further bits of its hash.
	numbers [2 * MaxEncapsulations]uint32
}

// NewInterner returns an Interner with random hash seeds.
func NewInterner() *Interner {
	in := &Interner{Encapsulations: &Encapsulations{}}
	for i := range in.seeds {
		in.seeds[i] = rand.Uint64()
	}
	in.last = Inbound(1)
	in.lastBits = in.Intern(in.last, &Extra{})
	return in
}

// Cached returns the bits of ShortKey.Rest for e if e is the latest encapsulation that had a number, and otherwise
// 0. It is inlined, and spares most packets the hashing.
func (in *Interner) Cached(e Encapsulation) uint64 {
	if (e.place^in.last.place)|(e.labels^in.last.labels)|(e.tags^in.last.tags) != 0 {
		return 0
	}
	return in.lastBits
}

// Intern returns the bits of ShortKey.Rest that stand for e, and gives e a number if it can. If e gets none, it is
// stored in extra. The caller must have put any deep labels into extra; an encapsulation with those never gets a
// number.
func (in *Interner) Intern(e Encapsulation, extra *Extra) uint64 {
	flags := e.tags >> 63 * IsOutbound // from outboundBit
	hash := Fold(Fold(e.place^in.seeds[0], e.labels^in.seeds[1])^e.tags, in.seeds[2])
	if e.LabelCount() > TopLabels {
		for _, s := range extra.Deep[:e.LabelCount()-TopLabels] {
			hash = Fold(hash^uint64(s.Label()), in.seeds[3])
		}
	} else if number := in.find(e, hash); number != 0 {
		in.last, in.lastBits = e, flags|uint64(number)
		return in.lastBits
	}
	extra.Encapsulation = e
	return flags | OwnEncapsulation | hash&numberMask
}

// find returns the number of e, which it assigns if e is new, or 0 if no number is left. Half of the numbers are
// reserved for encapsulations without labels and tunnel ids.
func (in *Interner) find(e Encapsulation, hash uint64) uint32 {
	known, bit := &in.known[hash>>6%uint64(len(in.known))], uint64(1)<<(hash%64)
	hasLabelOrTunnel := e.labels|e.place>>32 != 0
	isFull := in.used == MaxEncapsulations-1 || in.used >= MaxEncapsulations/2 && hasLabelOrTunnel
	if isFull && *known&bit == 0 {
		return 0
	}
	tag := uint32(hash) &^ (MaxEncapsulations - 1)
	for at := hash >> 32; ; at++ {
		slot := &in.numbers[at%uint64(len(in.numbers))]
		if *slot == 0 {
			if isFull {
				return 0
			}
			in.used++
			in.Encapsulations[in.used] = e
			*slot = tag | in.used
			*known |= bit
		}
		if number := *slot ^ tag; number < MaxEncapsulations && in.Encapsulations[number] == e {
			return number
		}
	}
}

// HashIPv6 hashes an IPv6 address, given as its two words of Addresses, to a half of ShortKey.Addresses.
func (in *Interner) HashIPv6(first, second uint64) uint64 {
	hash := Fold(first^in.seeds[0], second^in.seeds[1])
	return (hash ^ hash<<32) >> 32
}

// PackIPv6 stores two IPv6 addresses in a, and returns their ShortKey.Addresses.
func (in *Interner) PackIPv6(a *Addresses, src, dst *[16]byte) uint64 {
	a.Set(src, dst)
	return in.HashIPv6(a[0], a[1])<<32 | in.HashIPv6(a[2], a[3])
}

// Pack stores packet at position i of out. It leaves out.Len alone.
func (in *Interner) Pack(packet *Packet, out *Descriptors, i int) {
	d, extra := &out.Packets[i], &out.Extras[i]
	d.Rare = 0
	if packet.LabelCount > TopLabels {
		d.Rare = 1
		extra.Deep = packet.Deep
	}
	if packet.Outbound {
		d.Rare = 1
		extra.Egress = packet.Ingress
	}
	e := encapsulationOf(&packet.Key)
	encapsulationBits := in.Cached(e)
	if encapsulationBits == 0 {
		encapsulationBits = in.Intern(e, extra)
	}
	ports := uint32(packet.SrcPort)<<16 | uint32(packet.DstPort)
	d.Key.Rest = TransportBits(ports, packet.Protocol) | encapsulationBits
	src, dst := binary.BigEndian.Uint32(packet.Src[:]), binary.BigEndian.Uint32(packet.Dst[:])
	d.Key.Addresses = uint64(src)<<32 | uint64(dst)
	if packet.Version == 6 {
		d.Key.Addresses = in.PackIPv6(&out.Addresses[i], &packet.Src, &packet.Dst)
		d.Key.Rest |= IsIPv6
	}
	d.Time = packet.Time
	d.Octets, d.Count = packet.Octets, packet.Count
	d.MACs = packet.MACs
	d.LabelBits = packet.LabelBits
	d.TCPFlags = packet.TCPFlags
	d.TOS, d.TTL = packet.TOS, packet.TTL
}

// UnpackKey sets the key and the deep labels of packet from the descriptor at position i. It undoes Pack for those.
func (in *Interner) UnpackKey(from *Descriptors, i int, packet *Packet) {
	key, extra := from.Packets[i].Key, &from.Extras[i]
	key.ExpandTuple(&packet.Tuple, &from.Addresses[i])
	if key.Rest&OwnEncapsulation == 0 {
		in.Encapsulations[key.EncapsulationNumber()%MaxEncapsulations].Expand(&packet.Key)
	} else {
		extra.Encapsulation.Expand(&packet.Key)
	}
	if packet.LabelCount > TopLabels {
		packet.Deep = extra.Deep
	}
	if packet.Outbound {
		packet.Ingress = extra.Egress
	}
}

// LastWasBare reports whether the latest encapsulation that had a number is only an ingress interface.
func (in *Interner) LastWasBare() bool { return in.last.labels|in.last.tags|in.last.place>>32 == 0 }

// Last returns the ingress interface of the latest encapsulation that had a number, and its bits of ShortKey.Rest.
func (in *Interner) Last() (ingress uint32, bits uint64) { return in.last.Ingress(), in.lastBits }
