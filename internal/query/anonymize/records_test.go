package anonymize_test

import (
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/netflow"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/anonymize"
)

// Addresses, and what sampleKey makes of them by Crypto-PAn with OpenSSL's AES.
const (
	hostA, mappedA = "128.11.68.132", "135.242.180.132"
	hostB, mappedB = "129.118.74.4", "134.136.186.123"
	host6, mapped6 = "2001:db8::1", "4401:2bc:603f:d91d:27f:ff8e:e6f1:dc1e"
)

// field returns a field whose value is given as an address or in hex.
func field(id ipfix.ElementID, value string) ipfix.Node {
	element, _ := new(ipfix.Model).Element(id)
	if address, err := netip.ParseAddr(value); err == nil {
		return ipfix.Node{Element: element, Value: address.AsSlice()}
	}
	return ipfix.Node{Element: element, Value: Hex(value)}
}

func basicList(members ...ipfix.Node) ipfix.Node {
	list := field(ipfix.BasicList, "")
	list.Member = members[0].Element
	list.Members = members
	return list
}

// templateList returns a list of either kind, with a group of one record.
func templateList(kind ipfix.ElementID, record ...ipfix.Node) ipfix.Node {
	list := field(kind, "")
	list.Groups = [][][]ipfix.Node{{record}}
	return list
}

// describe writes fields as name=value, and lists in brackets.
func describe(nodes []ipfix.Node) string {
	var fields []string
	for _, n := range nodes {
		value := fmt.Sprintf("%x", n.Value)
		switch n.Type {
		case ipfix.TypeIPv4Address, ipfix.TypeIPv6Address:
			address, _ := netip.AddrFromSlice(n.Value)
			value = address.String()
		case ipfix.TypeBasicList:
			value = "[" + describe(n.Members) + "]"
		case ipfix.TypeSubTemplateList, ipfix.TypeSubTemplateMultiList:
			value = ""
			for _, group := range n.Groups {
				for _, record := range group {
					value += "[" + describe(record) + "]"
				}
			}
		}
		element, _ := new(ipfix.Model).Element(n.ID) // a field of an unusual length has only a number for a name
		fields = append(fields, element.Name+"="+value)
	}
	return strings.Join(fields, " ")
}

// pipeline passes records through an Anonymizer, and keeps what comes out.
type pipeline struct {
	t       *testing.T
	session ipfix.Session
	header  ipfix.Header // of the records that go in
	domain  uint32       // of the last record that came out
	records []string
	notices []string // the anonymization records
}

func newPipeline(t *testing.T) *pipeline {
	key, err := anonymize.ParseKey(sampleKey)
	Must(t, err)
	anonymizer := anonymize.New(key)
	p := &pipeline{t: t}
	var viewer view.Viewer
	p.session.OnProblem = func(err error) { t.Error(err) }
	p.session.OnRecord = func(r *ipfix.Record) {
		flow := viewer.View(r)
		Must(t, anonymizer.Take(r, func() *view.Flow { return flow }, p.keep))
	}
	return p
}

func (p *pipeline) keep(r *ipfix.Record, _ view.Lazy) {
	p.domain = r.Header.Domain
	if r.Template.Index(ipfix.AnonymizationTechnique) >= 0 {
		p.notices = append(p.notices, describe(r.Tree()))
	} else {
		p.records = append(p.records, describe(r.Tree()))
	}
}

// check sends a record through, and compares what is left of it with want.
func (p *pipeline) check(scopes int, record, want []ipfix.Node) {
	p.t.Helper()
	p.records = nil
	Must(p.t, p.session.Assemble(p.header, scopes, record))
	Equal(p.t, "what is left of "+describe(record), strings.Join(p.records, "\n"), describe(want))
}

func fields(nodes ...ipfix.Node) []ipfix.Node { return nodes }

var packets = field(ipfix.PacketDeltaCount, "05")

func TestAddressesAreMappedWhereverTheyAre(t *testing.T) {
	for name, place := range map[string]func(ipfix.Node) ipfix.Node{
		"field":                func(n ipfix.Node) ipfix.Node { return n },
		"basicList":            func(n ipfix.Node) ipfix.Node { return basicList(n, n) },
		"subTemplateList":      func(n ipfix.Node) ipfix.Node { return templateList(ipfix.SubTemplateList, n) },
		"subTemplateMultiList": func(n ipfix.Node) ipfix.Node { return templateList(ipfix.SubTemplateMultiList, n) },
		"nested lists": func(n ipfix.Node) ipfix.Node {
			return basicList(templateList(ipfix.SubTemplateList, basicList(n)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			for _, c := range []struct {
				id           ipfix.ElementID
				host, mapped string
			}{
				{ipfix.SourceIPv4Address, hostA, mappedA},
				{ipfix.IPNextHopIPv4Address.Reverse(), hostB, mappedB},
				{ipfix.DestinationIPv6Address, host6, mapped6},
			} {
				record := fields(packets, place(field(c.id, c.host)))
				newPipeline(t).check(0, record, fields(packets, place(field(c.id, c.mapped))))
			}
		})
	}
}

func TestWhatMayIdentifyAHostIsDroppedWhereverItIs(t *testing.T) {
	for name, secret := range map[string]ipfix.Node{
		"MAC address":                  field(ipfix.SourceMacAddress, "00005e005301"),
		"string":                       field(ipfix.UserName, "726f6f74"),
		"octets":                       field(ipfix.IPPayloadPacketSection, hostA),
		"enterprise element":           field(ipfix.EnterpriseID(ipfix.ExamplePEN, 1), hostA),
		"digest":                       field(ipfix.DigestHashValue, "91230613"),
		"reverse digest":               field(ipfix.DigestHashValue.Reverse(), "91230613"),
		"label section with more":      field(ipfix.MPLSTopLabelStackSection, "000101 800b4484"),
		"address of the wrong length":  field(ipfix.IPNextHopIPv6Address, hostA),
		"integer of more than 8 bytes": field(ipfix.IngressInterface, host6),
	} {
		t.Run(name, func(t *testing.T) {
			p := newPipeline(t)
			p.check(0, fields(packets, secret), fields(packets))
			p.check(0, fields(packets, basicList(secret)), fields(packets))
			p.check(0, fields(packets, templateList(ipfix.SubTemplateList, secret)), fields(packets))
			p.check(0, fields(templateList(ipfix.SubTemplateList, packets, secret)),
				fields(templateList(ipfix.SubTemplateList, packets)))
		})
	}
}

func TestHarmlessFieldsStay(t *testing.T) {
	record := fields(packets, field(ipfix.MPLSTopLabelStackSection, "000101"),
		field(ipfix.IngressInterface, "0000000000000007"), basicList(field(ipfix.EgressInterface, "00000002")))
	newPipeline(t).check(0, record, record)
}

func TestIdentifiersThatMayBeAddressesAreHashed(t *testing.T) {
	const hashed = "209324db" // the low half of what TestIdentifiersAreHashedFromFourOctetsOn has for hostA
	for _, id := range []ipfix.ElementID{
		ipfix.FlowId, ipfix.FlowId.Reverse(), ipfix.CommonPropertiesId, ipfix.ObservationPointId,
		ipfix.MeteringProcessId, ipfix.ExportingProcessId, ipfix.ObservationDomainId, ipfix.OriginalObservationDomainId,
	} {
		p := newPipeline(t)
		p.header.Domain = 0x800b4484 // hostA
		p.check(0, fields(field(id, hostA)), fields(field(id, hashed)))
		Equal(t, "domain", fmt.Sprintf("%08x", p.domain), hashed)
	}
}

func TestAnAggregatedRecordKeepsItsPrefixes(t *testing.T) {
	record := func(source string) []ipfix.Node {
		return fields(field(ipfix.SourceIPv4Address, source), field(ipfix.DestinationIPv4Address, "0.0.0.0"),
			field(ipfix.SourceIPv4Prefix, source), field(ipfix.SourceIPv4PrefixLength, "10"),
			field(ipfix.DestinationIPv4Prefix, "0.0.0.0"), field(ipfix.DestinationIPv4PrefixLength, "00"), packets)
	}
	newPipeline(t).check(0, record("128.11.0.0"), record("135.242.0.0"))
}

func TestAnOptionsRecordStaysOnlyIfItsScopeKeepsItsMeaning(t *testing.T) {
	count := field(ipfix.ExportedMessageTotalCount, "09")
	p := newPipeline(t)
	p.check(1, fields(field(ipfix.ExporterIPv4Address, hostA), count),
		fields(field(ipfix.ExporterIPv4Address, mappedA), count))
	p.check(1, fields(field(ipfix.InterfaceName, "65746830"), count, packets), nil)
	p.check(1, fields(field(ipfix.TemplateId, "0100"), count), nil)
	p.check(1, fields(field(ipfix.IngressInterface, "01"), field(ipfix.InterfaceName, "65746830")), nil)
	p.check(2, ipfix.TypeRecord(ipfix.Element{ID: ipfix.EnterpriseID(ipfix.ExamplePEN, 1), Name: "colour"}), nil)
}

func TestASamplingRateMovesFromADroppedOptionsRecordToItsFlows(t *testing.T) {
	p := newPipeline(t)
	options := ipfix.NewBuilder(257, 1).Unsigned(ipfix.TemplateId, 256).Unsigned(ipfix.SamplingInterval, 4)
	flows := ipfix.NewBuilder(256, 0).Fixed(packets.ID, packets.Value)
	w := ipfix.NewWriter(0, ipfix.MaxMessage, p.session.Decode) // Assemble would choose template ids of its own
	options.Add(w)
	flows.Add(w)
	w.Flush()
	quarter := field(ipfix.SamplingProbability, fmt.Sprintf("%x", math.Float64bits(0.25)))
	Equal(t, "records", strings.Join(p.records, "\n"), describe(fields(packets, quarter)))
}

func TestAPacketSectionBecomesFields(t *testing.T) {
	const syn = "4500 0028 0000 0000 4006 0000 800b4484 81764a04  0401 0050 00000000 00000000 5002 ffff 0000 0000"
	newPipeline(t).check(0, fields(field(ipfix.IPHeaderPacketSection, syn)), fields(
		field(ipfix.SourceIPv4Address, mappedA), field(ipfix.DestinationIPv4Address, mappedB),
		field(ipfix.ProtocolIdentifier, "06"),
		field(ipfix.SourceTransportPort, "0401"), field(ipfix.DestinationTransportPort, "0050"),
		field(ipfix.TCPControlBits, "0002"),
		field(ipfix.PacketDeltaCount, "0000000000000001"), field(ipfix.OctetDeltaCount, "0000000000000028")))
}

// In RFC 6235, 6.2, the flags 3 mean a stable mapping, and technique 6 is structured permutation.
func TestEachMappedElementIsAnnouncedOnce(t *testing.T) {
	p := newPipeline(t)
	for range 2 {
		p.check(0, fields(field(ipfix.SourceIPv4Address, hostA)), fields(field(ipfix.SourceIPv4Address, mappedA)))
	}
	Equal(t, "anonymization records", strings.Join(p.notices, "\n"), "templateId=0100 informationElementId=0008 "+
		"privateEnterpriseNumber=00000000 anonymizationFlags=0003 anonymizationTechnique=0006")
}

func TestAListInAScopeIsMappedOnce(t *testing.T) {
	count := field(ipfix.ExportedMessageTotalCount, "09")
	newPipeline(t).check(1, fields(basicList(field(ipfix.SourceIPv4Address, hostA)), count),
		fields(basicList(field(ipfix.SourceIPv4Address, mappedA)), count))
}

func TestTheMembersOfAReverseListAreAnnounced(t *testing.T) {
	reverseList := func(address string) []ipfix.Node {
		list := basicList(field(ipfix.IPNextHopIPv4Address, address))
		list.Element = field(ipfix.BasicList.Reverse(), "").Element
		return fields(list)
	}
	p := newPipeline(t)
	p.check(0, reverseList(hostA), reverseList(mappedA))
	Contains(t, strings.Join(p.notices, "\n"), "informationElementId=000f")
}

func TestTranslatedAddressesAreMappedAndUnusedOnesRemoved(t *testing.T) {
	const source, destination = ipfix.PostNATSourceIPv4Address, ipfix.PostNATDestinationIPv4Address
	asa := func(fieldType uint16, value string) ipfix.Node {
		id := ipfix.EnterpriseID(netflow.HighTypes, fieldType-1<<15)
		return ipfix.Node{Element: ipfix.Raw(id), Value: field(id, value).Value}
	}
	p := newPipeline(t)
	p.check(0,
		fields(field(source, hostA), field(destination, "0.0.0.0"), field(ipfix.PostNATSourceIPv6Address, host6)),
		fields(field(source, mappedA), field(ipfix.PostNATSourceIPv6Address, mapped6)))
	p.check(0, fields(asa(40001, hostA), asa(40002, hostB), asa(40003, "0640"), asa(40005, "02")), fields(
		field(ipfix.FirewallEvent, "02"), field(source, mappedA), field(ipfix.PostNAPTSourceTransportPort, "0640"),
		field(destination, mappedB),
	))
}
