package filter

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/testenv"
)

// from returns a UDP packet from an address and a port to the zero address and port 9.
func from(addr netip.Addr, port uint16) *flow.Packet {
	p := &flow.Packet{}
	p.Version, p.Protocol, p.SrcPort, p.DstPort = 6, flow.UDP, port, 9
	if addr.Is4() {
		p.Version = 4
	}
	copy(p.Src[:], addr.AsSlice())
	return p
}

func mustCompile(t *testing.T, text string) *Filter {
	t.Helper()
	f, err := CompileForRecords(text)
	Must(t, err)
	return f
}

// randomPrefix returns a prefix in a small part of either family, so that prefixes touch and overlap.
func randomPrefix(r *rand.Rand) netip.Prefix {
	b := [16]byte{byte(r.IntN(2) * 255), byte(r.IntN(256)), byte(r.IntN(256)), byte(r.IntN(256)), 15: byte(r.IntN(256))}
	if r.IntN(2) == 0 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(b[:])), max(r.IntN(33), 18+r.IntN(15))).Masked()
	}
	return netip.PrefixFrom(netip.AddrFrom16(b), 20+r.IntN(109)).Masked()
}

func TestAListOfPrefixesAgreesWithALinearSearch(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for _, size := range []int{1, 20, 3 * manyRanges} {
		prefixes := []netip.Prefix{netip.MustParsePrefix("128.0.0.0/3"), netip.MustParsePrefix("ffff::/16")}
		for range size {
			prefixes = append(prefixes, randomPrefix(r))
		}
		words := strings.Fields(strings.Trim(fmt.Sprint(prefixes), "[]"))
		listed := mustCompile(t, "src in @"+Write(t, "list", []byte(strings.Join(words, "\n"))))
		chained := mustCompile(t, "src net "+strings.Join(words, " or "))
		excluded := mustCompile(t, "not src net "+strings.Join(words, " and not "))
		if size >= minFolded {
			Equal(t, "tests for the two chains", len(chained.tests)+len(excluded.tests), 2)
		}
		for _, p := range prefixes[:min(len(prefixes), 400)] {
			for _, addr := range []netip.Addr{p.Addr(), p.Addr().Prev(), lastOf(p), lastOf(p).Next()} {
				if !addr.IsValid() {
					continue
				}
				want := slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
				packet := from(addr, 1)
				record, offsets := layOut(&packet.Tuple)
				bound := listed.Bind(offsets).Next(record, len(record)) == 0
				got := [...]bool{listed.Match(packet), bound, chained.Match(packet), !excluded.Match(packet)}
				Equal(t, fmt.Sprint(addr, " among ", size), got, [...]bool{want, want, want, want})
			}
		}
	}
}

func TestALongListKeepsRangesThatCrossBlocks(t *testing.T) {
	list := strings.Repeat("1.1.1.1\n", manyRanges) + "10.0.0.250-10.0.2.3\n10.0.1.7\n"
	f := mustCompile(t, "src in @"+Write(t, "list", []byte(list)))
	for addr, want := range map[string]bool{
		"10.0.0.249": false, "10.0.0.250": true, "10.0.1.9": true, "10.0.2.3": true, "10.0.2.4": false,
	} {
		Equal(t, addr, f.Match(from(netip.MustParseAddr(addr), 1)), want)
	}
}

func TestRelationsOfAddressesAndPorts(t *testing.T) {
	p := from(netip.MustParseAddr("10.0.0.5"), 80)
	record, offsets := layOut(&p.Tuple)
	for text, want := range map[string]bool{
		"src = 10.0.0.5": true, "src = 10.0.0.0/8": true, "src != 10.0.0.0/8": false, "src != ::1": true,
		"dst = 10.0.0.5": false, "host != 10.0.0.5": false, "src or dst != 10.0.0.5": true,
		"src < 10.0.0.5": false, "src <= 10.0.0.5": true, "src > 10.0.0.4": true, "src > 10.0.0.0/24": false,
		"src >= 10.0.0.6": false, "src < ffff::": false, "src < 0.0.0.0": false, "src > 255.255.255.255": false,
		"host in ::1,10.0.0.5": true, "net in (::1, 10.0.0.0/30 ,11.0.0.0/8)": false, "dst net in 10.0.0.0/8": false,
		"port in 53,80": true, "port in 53,81": false, "dst port in 80,81": false, "src port in 70-90": true,
		"port in 080": true, "tcp port in 80": false, "src and dst port in 9,http": true, "port in 1 or 80": true,
		"port 1 or 2 or 3 or 4 or 5 or 6 or 7 or 80": true, "port 1 or 2 or 3 or 4 or 5 or 6 or 7 or 8": false,
		"proto 1 or 2 or 3 or 4 or 5 or 6 or 7 or 17": true, "proto 1 or 2 or 3 or 4 or 5 or 6 or 7 or 8": false,
	} {
		f := mustCompile(t, text)
		Equal(t, text, f.Match(p), want)
		Equal(t, text+", on a record's bytes", f.Bind(offsets).Next(record, len(record)) == 0, want)
	}
	lacksDst := &Record{LacksAddress: [flow.Sides]bool{flow.Destination: true}}
	Equal(t, "a missing address", mustCompile(t, "dst != 10.0.0.1").MatchRecord(p, lacksDst), false)
}

func TestNamesStandForAllBelowThemHoweverTheyAreGiven(t *testing.T) {
	names := []string{"Example.com", "*.b.org.", "c.d.net", "e.io", "f.io", "g.io", "h.io", "in"}
	for _, text := range []string{
		"name " + strings.Join(names, " or "), "name in " + strings.Join(names, ","),
		"name in @" + Write(t, "names", []byte(strings.Join(names, "\n"))),
		"name (example.com or b.org) or name in or c.d.net",
	} {
		f := mustCompile(t, text)
		for name, want := range map[string]bool{
			"example.com": true, "WWW.EXAMPLE.com.:443": true, "b.org": true, "x.in": true, "d.net": false,
			"anexample.com": false, "example.com.au": false, "": false, strings.Repeat("a.", 200) + "c.d.net": true,
		} {
			Equal(t, text+" on "+name, f.MatchRecord(&flow.Packet{}, &Record{Name: []byte(name)}), want)
		}
	}
}

func TestAValueRepeatsTheWordBeforeIt(t *testing.T) {
	p := &flow.Packet{Key: flow.Key{Ingress: 3, VLANs: [3]uint16{7}, VLANCount: 1}}
	p.Protocol, p.TCPFlags = flow.TCP, flow.RST
	p.MACs = flow.MACs{11: 2}
	for text, want := range map[string]bool{
		"ingress 1 or 3": true, "ingress 1 or 2": false, "vlan 5 or 7": true, "vlan and not vlan 5 and not 7": false,
		"flags S or R": true, "ether src 00:00:00:00:00:01 or 00:00:00:00:00:02": true, "vlans in 6-8": true,
	} {
		Equal(t, text, mustCompile(t, text).MatchRecord(p, &Record{}), want)
	}
	for text, word := range map[string]string{
		"octets > 5 or 10": "10", "name a.com and tpc": "tpc", "name a.com or prot 54": "prot", "name < a": "<",
		"port in 80,x!": "x", "host in 10.0.0.1,10.0.0.1/8": "10.0.0.1/8", "port in 80,": "", "host in @": "@",
		"nat proto 6": "proto", "name in a.com,http://b.com": "http://b.com",
	} {
		_, err := CompileForRecords(text)
		if e, ok := errors.AsType[*Error](err); !ok || e.Word != word {
			t.Errorf("%s: got %v, want an error at %q", text, err, word)
		}
	}
}

func TestAListIsReadAsEditorsSaveIt(t *testing.T) {
	const list = "# hosts\n\n 10.0.0.1\t# one\n\"10.0.0.2\"\n10.0.0.3 ; three\n10.0.0.4,,\u00a0\n10.0.0.5#five"
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + list)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, content := range map[string]string{
		"LF": list, "BOM": "\ufeff" + list, "UTF-16": string(wide), "CR": strings.ReplaceAll(list, "\n", "\r"),
		"CRLF": strings.ReplaceAll(list, "\n", "\r\n"), "Latin-1 comment": "# caf\xe9\n" + list,
	} {
		f := mustCompile(t, `host in @"`+Write(t, "my list", []byte(content))+`"`)
		Equal(t, name+": values", f.Lists[0].Values, 5)
		for i := range byte(6) {
			addr := netip.AddrFrom4([4]byte{10, 0, 0, i + 1})
			Equal(t, fmt.Sprint(name, ": ", addr), f.Match(from(addr, 1)), i < 5)
		}
	}
}

func TestABadListIsRefusedWithItsLine(t *testing.T) {
	for content, want := range map[string]string{
		strings.Repeat("10.0.0.1\r\n", 20_000) + "\r\n10.0.0\r\n": `line 20002: expected an IP address`,
		"10.0.0.1 10.0.0.2": "line 1", "::1\n\xff": "line 2: it is not UTF-8", "10.0.0.2-10.0.0.1": "ends before",
		"::1\n" + strings.Repeat("1", 1<<17): "line 2: it is longer than 64 KB",
	} {
		_, err := Compile("host in @" + Write(t, "list", []byte(content)))
		Fails(t, err, want)
	}
	_, err := Compile("host in @" + t.TempDir() + "/gone")
	Fails(t, err, "gone: no such file")
	path := Write(t, "list", []byte("1\n2\n"))
	_, err = Compile("port in " + strings.Repeat("@"+path+",", MaxLists) + "@" + path)
	Fails(t, err, "at most 32 lists")
	_, err = (&parser{listValues: MaxListValues - 1}).parse("port in @" + path)
	Fails(t, err, "line 2", "at most 10000000 values")
	_, err = (&parser{listBytes: MaxListBytes - 3}).parse("port in @" + path)
	Fails(t, err, "at most 512 MB")
}

func TestListsCostAPacketNoAllocation(t *testing.T) {
	path := Write(t, "list", bytes.Repeat([]byte("10.0.0.1\nfd00::1\n"), manyRanges))
	f, err := Compile("host in @" + path + " and port in 1,9 and not vlans in 1,2")
	Must(t, err)
	for _, addr := range []string{"10.0.0.1", "fd00::1"} {
		p := from(netip.MustParseAddr(addr), 1)
		Equal(t, addr, f.Match(p), true)
		Equal(t, "allocations", testing.AllocsPerRun(10, func() { f.Match(p) }), 0)
	}
}

func BenchmarkReadingAMillionValues(b *testing.B) {
	r := rand.New(rand.NewPCG(1, 1))
	for _, c := range []struct{ name, word, format string }{
		{"IPv4", "host", "%d.%d.%d.%d\n"}, {"IPv6", "host", "2001:db8:%x:%x:%x::%x\n"},
		{"names", "name", "h%x%x%x%x.example.com\n"},
	} {
		b.Run(c.name, func(b *testing.B) {
			var list []byte
			for range 1_000_000 {
				list = fmt.Appendf(list, c.format, r.IntN(256), r.IntN(256), r.IntN(256), r.IntN(256))
			}
			text := c.word + " in @" + Write(b, "list", list)
			for b.Loop() {
				_, err := CompileForRecords(text)
				Must(b, err)
			}
		})
	}
}

func FuzzList(f *testing.F) {
	f.Add([]byte("\ufeff10.0.0.0/8 # ten\r\n::1-::5\r\"a.b\"\n80-90,\n"))
	f.Add([]byte("1\x00\n\x00"))
	f.Fuzz(func(t *testing.T, content []byte) {
		for _, syntax := range []*Syntax{addressSyntax, idSyntax, {Kind: Text}} {
			leaf := newSet(syntax.Kind)
			var values []string
			_ = eachValue(bytes.NewReader(content), syntax.Kind == Text, func(value string) error {
				if leaf.addValue(syntax, value) == nil {
					values = append(values, value)
				}
				return nil
			})
			leaf.finishSet()
			for _, value := range values {
				first, last, _ := parseAddresses(value)
				low, high, _ := idSyntax.numbers(value)
				switch {
				case syntax.Kind == Address && (!leaf.hasAddress(first) || !leaf.hasAddress(last)),
					syntax.Kind == Number && (!leaf.hasNumber(low) || !leaf.hasNumber(high)),
					syntax.Kind == Text && !leaf.hasText([]byte(value)):
					t.Errorf("the set lacks %q", value)
				}
			}
		}
	})
}
