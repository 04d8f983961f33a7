package flow

// Descriptor is a packet on its way from the decoder to the flow cache, in seven words.
type Descriptor struct {
	Key       ShortKey
	Time      int64 // nanoseconds since 1970
	Octets    uint32
	Count     uint32 // 1, or the segments of a packet that offload merged; 0 if it is only to be inspected
	MACs      MACs
	LabelBits LabelBits
	TCPFlags  uint8
	// Rare keeps the packet off the cache's quick path if it is not 0: the packet is outbound, has more than
	// TopLabels labels, or is only to be inspected.
	Rare uint8
	TOS  uint8
	TTL  uint8
}

// Extra is the parts of a packet that few packets have. A part that the packet lacks holds stale data.
type Extra struct {
	Encapsulation Encapsulation // valid if the key has OwnEncapsulation
	Egress        uint32        // the interface that the packet left by; valid if the key has IsOutbound
	Deep          DeepLabels    // valid if the encapsulation has more than TopLabels labels
}

// MaxDescriptors is the most packets in a batch.
const MaxDescriptors = 128

// Descriptors is a batch of Len packets. The three arrays share their index. Addresses and Extras are touched
// only for the packets that need them, so they cost other packets no cache lines.
type Descriptors struct {
	Len       int
	Packets   [MaxDescriptors]Descriptor
	Addresses [MaxDescriptors]Addresses // valid if the key has IsIPv6
	Extras    [MaxDescriptors]Extra
}
