package traffic

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
)

// Packet is a frame in a capture.
type Packet struct {
	Time time.Time
	Data []byte
	// Interface and Outbound are kept only by PcapngOf.
	Interface uint32 // the interface's index in the file, from 0
	Outbound  bool
	Length    int // on the wire; 0 stands for len(Data)
}

// Spaced returns the frames as packets whose times are step apart.
func Spaced(start time.Time, step time.Duration, frames ...[]byte) []Packet {
	packets := make([]Packet, len(frames))
	for i, frame := range frames {
		packets[i] = Packet{Time: start.Add(time.Duration(i) * step), Data: frame}
	}
	return packets
}

// Pcap returns a nanosecond pcap file of Ethernet frames.
func Pcap(packets []Packet) []byte {
	var file bytes.Buffer
	w := pcapgo.NewWriterNanos(&file)
	err := w.WriteFileHeader(1<<18, layers.LinkTypeEthernet)
	for _, p := range packets {
		length := cmp.Or(p.Length, len(p.Data))
		info := gopacket.CaptureInfo{Timestamp: p.Time, CaptureLength: len(p.Data), Length: length}
		err = cmp.Or(err, w.WritePacket(info, p.Data))
	}
	if err != nil {
		panic(err) // a Length below the data's is a fault of the caller
	}
	return file.Bytes()
}

// ERFOf returns a file of Ethernet frames in Endace's Extensible Record Format. Each record has an extension header
// and padding.
func ERFOf(packets []Packet) (file []byte) {
	for _, p := range packets {
		extension := []byte{0x0e, 0, 0, 0, 0, 0, 0, 0}
		body := slices.Concat(extension, []byte{0, 0}, p.Data, make([]byte, -(2+len(p.Data))&7))
		fraction := uint64(p.Time.Nanosecond()) << 32 / 1e9
		file = binary.LittleEndian.AppendUint64(file, uint64(p.Time.Unix())<<32|fraction)
		file = append(file, 0x82, 0x04) // Ethernet with an extension header; records vary in length
		file = be.AppendUint16(file, uint16(16+len(body)))
		file = be.AppendUint32(file, uint32(len(p.Data))) // no losses, and the length on the wire
		file = append(file, body...)
	}
	return file
}
