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

// Interner makes short keys. The first contexts that it meets get a number for
// good. Later ones travel beside their keys, so the table holds up when each
// flow has a label or a tunnel id of its own. One goroutine owns it.
type Interner struct {
	Encapsulations *Encapsulations

	last     Encapsulation
	lastBits uint64 // of ShortKey.Rest
	seeds    [4]uint64
	used     uint32
	known    [1 << 11]uint64               // a bit for each hash that has a number: small enough to stay in cache
	numbers  [2 * MaxEncapsulations]uint32 // by hash, probed linearly; each under more bits of that hash
}

// NewInterner returns a Packer with seeds of its own.
func NewInterner() *Interner {
	p := &Interner{Encapsulations: &Encapsulations{}}
	for i := range p.seeds {
		p.seeds[i] = rand.Uint64()
	}
	p.last = Inbound(1)
	p.lastBits = p.Number(p.last, &Extra{})
	return p
}

// Recall returns what Number did last, if that was for c, and otherwise 0.
func (p *Interner) Recall(c Encapsulation) uint64 {
	if (c.place^p.last.place)|(c.labels^p.last.labels)|(c.tags^p.last.tags) != 0 {
		return 0
	}
	return p.lastBits
}

// Number returns the bits of ShortKey.Rest that stand for c. If it has no
// number, c goes into extra, which must have any deep labels.
func (p *Interner) Number(c Encapsulation, extra *Extra) uint64 {
	flags := c.tags >> 63 * IsOutbound
	hash := Fold(Fold(c.place^p.seeds[0], c.labels^p.seeds[1])^c.tags, p.seeds[2])
	if c.LabelCount() > TopLabels {
		for _, s := range extra.Deep[:c.LabelCount()-TopLabels] {
			hash = Fold(hash^uint64(s.Label()), p.seeds[3])
		}
	} else if number := p.find(c, hash); number != 0 {
		p.last, p.lastBits = c, flags|uint64(number)
		return p.lastBits
	}
	extra.Encapsulation = c
	return flags | OwnEncapsulation | hash&numberMask
}

// find returns a context's number, or 0. Half of the numbers are kept for
// contexts without labels and tunnel ids.
func (p *Interner) find(c Encapsulation, hash uint64) uint32 {
	known, bit := &p.known[hash>>6%uint64(len(p.known))], uint64(1)<<(hash%64)
	isFull := p.used == MaxEncapsulations-1 || p.used >= MaxEncapsulations/2 && c.labels|c.place>>32 != 0
	if isFull && *known&bit == 0 {
		return 0
	}
	tag := uint32(hash) &^ (MaxEncapsulations - 1)
	for at := hash >> 32; ; at++ {
		slot := &p.numbers[at%uint64(len(p.numbers))]
		if *slot == 0 {
			if isFull {
				return 0
			}
			p.used++
			p.Encapsulations[p.used], *slot, *known = c, tag|p.used, *known|bit
		}
		if number := *slot ^ tag; number < MaxEncapsulations && p.Encapsulations[number] == c {
			return number
		}
	}
}

// Shorten returns the half of ShortKey.Addresses for an IPv6 address, by its two words.
func (p *Interner) Shorten(first, second uint64) uint64 {
	hash := Fold(first^p.seeds[0], second^p.seeds[1])
	return (hash ^ hash<<32) >> 32
}

// PackIPv6 sets a, and returns ShortKey.Addresses.
func (p *Interner) PackIPv6(a *Addresses, src, dst *[16]byte) uint64 {
	a.Set(src, dst)
	return p.Shorten(a[0], a[1])<<32 | p.Shorten(a[2], a[3])
}

// Pack makes packet the ith of out.
func (p *Interner) Pack(packet *Packet, out *Descriptors, i int) {
	b, extra := &out.Packets[i], &out.Extras[i]
	b.Rare = 0
	if packet.LabelCount > TopLabels {
		b.Rare, extra.Deep = 1, packet.Deep
	}
	if packet.Outbound {
		b.Rare, extra.Egress = 1, packet.Ingress
	}
	c := contextOf(&packet.Key)
	context := p.Recall(c)
	if context == 0 {
		context = p.Number(c, extra)
	}
	b.Key.Rest = TransportBits(uint32(packet.SrcPort)<<16|uint32(packet.DstPort), packet.Protocol) | context
	b.Key.Addresses = uint64(binary.BigEndian.Uint32(packet.Src[:]))<<32 | uint64(binary.BigEndian.Uint32(packet.Dst[:]))
	if packet.Version == 6 {
		b.Key.Addresses, b.Key.Rest = p.PackIPv6(&out.Addresses[i], &packet.Src, &packet.Dst), b.Key.Rest|IsIPv6
	}
	b.Time, b.Octets, b.Count, b.MACs = packet.Time, packet.Octets, packet.Count, packet.MACs
	b.LabelBits, b.TCPFlags, b.TOS, b.TTL = packet.LabelBits, packet.TCPFlags, packet.TOS, packet.TTL
}

// UnpackKey undoes Pack for the key of the ith packet.
func (p *Interner) UnpackKey(in *Descriptors, i int, packet *Packet) {
	key, extra := in.Packets[i].Key, &in.Extras[i]
	key.ExpandTuple(&packet.Tuple, &in.Addresses[i])
	if key.Rest&OwnEncapsulation == 0 {
		p.Encapsulations[key.Number()%MaxEncapsulations].Expand(&packet.Key)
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

// WasBare reports whether the last context was no more than an interface.
func (p *Interner) WasBare() bool { return p.last.labels|p.last.tags|p.last.place>>32 == 0 }

// Last returns the interface of the last context, and its bits of ShortKey.Rest.
func (p *Interner) Last() (ingress uint32, bits uint64) { return p.last.Ingress(), p.lastBits }
