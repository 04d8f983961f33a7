package netflow

import (
	"fmt"
	"slices"

	"flowprobe/internal/ipfix"
)

const (
	v5Header, v5Record = 24, 48
	v5MaxRecords       = 1000 // Cisco sends 30, and others more over a large MTU
	v5SamplingTemplate = ipfix.MinTemplateID + 1
)

// v5Fields says where in a record each element lies. The two times become absolute.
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

var v5Template = func() *ipfix.Template {
	t := &ipfix.Template{ID: ipfix.MinTemplateID}
	for _, f := range v5Fields {
		t.Fields = append(t.Fields, ipfix.Field{ID: f.id, Length: f.length})
	}
	return t
}()

func checkV5(b []byte) error {
	switch n := int(be.Uint16(b[2:])); {
	case n == 0 || n > v5MaxRecords:
		return fmt.Errorf("a NetFlow v5 packet claims %d records", n)
	case len(b) < v5Header+n*v5Record || !isPadding(b[v5Header+n*v5Record:]):
		return fmt.Errorf("a NetFlow v5 packet of %d records has %d bytes", n, len(b))
	}
	return nil
}

// translateV5 emits one message, with the template and the sampling rate if they are news.
func (t *Translator) translateV5(d *domain, h ipfix.Header, packet []byte, emit func([]byte)) {
	message, count := slices.Grow(t.buf[:0], ipfix.HeaderLength)[:ipfix.HeaderLength], be.Uint16(packet[2:])
	h.Sequence = d.sequence
	if d.templates[v5Template.ID].Template != v5Template {
		d.templates[v5Template.ID] = known{Template: v5Template}
		message = ipfix.AppendSet(message, ipfix.TemplateSetID, v5Template.Append(nil))
	}
	if sampling := be.Uint16(packet[22:]) & 0x3fff; sampling != d.sampling { // the two bits above it are the mode
		b := ipfix.NewBuilder(v5SamplingTemplate, 1).Unsigned(ipfix.ObservationDomainId, uint64(h.Domain)).Unsigned(ipfix.SamplingInterval, uint64(sampling))
		message = ipfix.AppendSet(ipfix.AppendSet(message, ipfix.OptionsSetID, b.Template.Append(nil)), b.Template.ID, b.Data)
		d.sampling = sampling
		d.sequence++
	}
	uptime, now := be.Uint32(packet[4:]), int64(h.ExportTime)*1000+int64(be.Uint32(packet[12:])%1e9/1e6)
	message = be.AppendUint32(message, uint32(v5Template.ID)<<16|uint32(ipfix.SetHeaderLength+int(count)*v5Template.MinLength()))
	for i := range int(count) {
		record := packet[v5Header+i*v5Record:]
		for _, f := range v5Fields {
			if f.length == 8 { // the difference holds when the uptime wraps
				message = be.AppendUint64(message, uint64(max(now-int64(int32(uptime-be.Uint32(record[f.at:]))), 0)))
			} else {
				message = append(message, record[f.at:f.at+f.length]...)
			}
		}
	}
	h.Length = len(message)
	h.Put(message)
	t.buf, d.sequence = message, d.sequence+uint32(count)
	emit(message)
}
