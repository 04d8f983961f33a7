package e2e_test

// This file tests the XML schema of the probe's IPDR documents.

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/ipfix/ipdr"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestTheSchemaCompilesAndTakesARecord(t *testing.T) {
	t.Parallel()
	const including = `<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" xmlns="%[1]s" targetNamespace="%[1]s">
		<xs:include schemaLocation="%[2]s"/><xs:element name="r" type="Options"/></xs:schema>`
	ours := filepath.Join(Project(), "schema", ipdr.Service)
	schema := Write(t, "test.xsd", fmt.Appendf(nil, including, ipdr.Namespace, ours))
	record := func(domain string) string {
		const document = `<r xmlns="%s"><ipfixDomain>%s</ipfixDomain><ipfixScopes>1</ipfixScopes><x/></r>`
		return Write(t, "r.xml", fmt.Appendf(nil, document, ipdr.Namespace, domain))
	}
	p := run(t, "xmllint", "--nonet", "--noout", "--schema", schema, record("1"))
	Equal(t, "warnings", strings.Count(p.err.String(), "\n"), 1)
	exits(t, 3, "xmllint", "--nonet", "--noout", "--schema", schema, record("-1"))
}

func TestTheSchemaDeclaresWhatIsWritten(t *testing.T) {
	t.Parallel()
	type element struct {
		Name string `xml:"name,attr"`
		Type string `xml:"type,attr"`
	}
	var schema struct {
		Namespace string    `xml:"targetNamespace,attr"`
		Elements  []element `xml:"complexType>complexContent>extension>sequence>element"`
	}
	Must(t, xml.Unmarshal(Read(t, "../schema/"+ipdr.Service), &schema))
	names := map[ipdr.Type]string{
		ipdr.UnsignedByte:  "xs:unsignedByte",
		ipdr.UnsignedShort: "xs:unsignedShort",
		ipdr.UnsignedInt:   "xs:unsignedInt",
		ipdr.UnsignedLong:  "xs:unsignedLong",
		ipdr.HexBinary:     "xs:hexBinary",
		ipdr.DateTimeMsec:  "ipdr:dateTimeMsec",
		ipdr.IPv4Addr:      "ipdr:ipV4Addr",
		ipdr.IPv6Addr:      "ipdr:ipV6Addr",
		ipdr.MACAddress:    "ipdr:macAddress",
		ipdr.String:        "xs:string",
	}
	document := temp(t, "f.xdr")
	used := map[string]bool{"ipfixScopes": true}
	named, _ := meter(t, pcapOf(t, applications(Stack(), "198.51.100.1")...), "--apps", "all", "--biflow")
	aggregated, _ := meter(t, twoFloods(t), "--max-new-flows", "100")
	run(t, probe, append([]string{"convert", "-o", document, named, aggregated}, everyLayout(t)...)...)
	var reader ipdr.Reader
	Must(t, reader.Read(bytes.NewReader(Read(t, document)), func(_ int64, d *ipdr.Descriptor, _ []ipdr.Value) error {
		rest := schema.Elements // the schema has a sequence, so the attributes must keep its order
		for _, a := range d.Attributes {
			at := slices.IndexFunc(rest, func(e element) bool {
				return e.Name == a.Name && (e.Type == names[a.Type] || a.Type == ipdr.Structure)
			})
			if d.TypeName == "Flow" && at < 0 {
				return fmt.Errorf("the schema has no %s of type %#x in its place", a.Name, a.Type)
			}
			rest = rest[at+1:]
			used[a.Name] = true
		}
		return nil
	}))
	Equal(t, "namespace", reader.Header.Namespace, schema.Namespace)
	unused := slices.DeleteFunc(schema.Elements, func(e element) bool { return used[e.Name] })
	EqualSlices(t, "declared but never written", unused, nil)
}
