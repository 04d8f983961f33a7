package netflow

import (
	"fmt"

	"flowprobe/internal/ipfix"
)

const (
	v5HeaderLength     = 24
	v5RecordLength     = 48
	v5MaxRecords       = 1000 // Cisco sends up to 30, and others more over a large MTU
	v5SamplingTemplate = ipfix.MinTemplateID + 1
)

// v5Fields lists the fields of the IPFIX record, each with its offset in the v5 record and its length in IPFIX. The
// two fields of length 8 are times: v5 has them as 4 bytes of uptime, and they become absolute. The others are
// copied.
var v5Fields = []struct {
	id         ipfix.ElementID
	at, length uint16
}{
	{ipfix.FlowStartMilliseconds, 24, 8}, {ipfix.FlowEndMilliseconds, 28, 8},
	{ipfix.PacketDeltaCount, 16, 4}, {ipfix.OctetDeltaCount, 20, 4},
	{ipfix.SourceIPv4Address, 0, 4}, {ipfix.DestinationIPv4Address, 4, 4}, {ipfix.IPNextHopIPv4Address, 8, 4},
	{ipfix.IngressInterface, 12, 2}, {ipfix.EgressInterface, 14, 2},
	{ipfix.SourceTransportPort, 32, 2}, {ipfix.DestinationTransportPort, 34, 2},
	{ipfix.TCPControlBits, 37, 1}, {ipfix.ProtocolIdentifier, 38, 1}, {ipfix.IPClassOfService, 39, 1},
	{ipfix.BgpSourceAsNumber, 40, 2}, {ipfix.BgpDestinationAsNumber, 42, 2},
	{ipfix.SourceIPv4PrefixLength, 44, 1}, {ipfix.DestinationIPv4PrefixLength, 45, 1},
}

// v5Template is the template of every translated v5 record.
var v5Template = func() *ipfix.Template {
	t := &ipfix.Template{ID: ipfix.MinTemplateID}
	for _, f := range v5Fields {
		t.Fields = append(t.Fields, ipfix.Field{ID: f.id, Length: f.length})
	}
	return t
}()

// checkV5 is Check for v5. Only zeros may follow the records.
func checkV5(b []byte) error {
	n := int(be.Uint16(b[2:]))
	end := v5HeaderLength + n*v5RecordLength
	switch {
	case n == 0 || n > v5MaxRecords:
		return fmt.Errorf("a NetFlow v5 packet claims %d records", n)
	case len(b) < end || !isPadding(b[end:]):
		return fmt.Errorf("a NetFlow v5 packet of %d records has %d bytes", n, len(b))
	}
	return nil
}

// translateV5 emits a checked v5 packet as one message. The domain's first message starts with the template, and an
// options record gives the sampling interval whenever that changes.
func (t *Translator) translateV5(d *domain, h ipfix.Header, packet []byte, emit func([]byte)) {
	message := t.startMessage()
	h.Sequence = d.sequence
	if d.templates[v5Template.ID].Template != v5Template {
		d.templates[v5Template.ID] = knownTemplate{Template: v5Template}
		message = ipfix.AppendSet(message, ipfix.TemplateSetID, v5Template.Append(nil))
	}
	if sampling := be.Uint16(packet[22:]) & 0x3fff; sampling != d.sampling { // the two bits above it are the mode
		b := ipfix.NewBuilder(v5SamplingTemplate, 1).
			Unsigned(ipfix.ObservationDomainId, uint64(h.Domain)).
			Unsigned(ipfix.SamplingInterval, uint64(sampling))
		message = ipfix.AppendSet(message, ipfix.OptionsSetID, b.Template.Append(nil))
		message = ipfix.AppendSet(message, b.Template.ID, b.Data)
		d.sampling = sampling
		d.sequence++
	}
	count := int(be.Uint16(packet[2:]))
	uptime := be.Uint32(packet[4:])
	nanoseconds := be.Uint32(packet[12:]) % 1e9
	now := int64(h.ExportTime)*1000 + int64(nanoseconds/1e6) // in milliseconds, as uptime is
	setLength := ipfix.SetHeaderLength + count*v5Template.MinLength()
	message = be.AppendUint32(message, uint32(v5Template.ID)<<16|uint32(setLength))
	for i := range count {
		record := packet[v5HeaderLength+i*v5RecordLength:]
		for _, f := range v5Fields {
			if f.length == 8 {
				age := int32(uptime - be.Uint32(record[f.at:])) // stays right when the uptime wraps
				message = be.AppendUint64(message, uint64(max(now-int64(age), 0)))
			} else {
				message = append(message, record[f.at:f.at+f.length]...)
			}
		}
	}
	h.Length = len(message)
	h.Put(message)
	t.buf = message
	d.sequence += uint32(count)
	emit(message)
}
