package e2e_test

// This file holds top to a plain count of the packets, for random questions and every way of storing the traffic.

import (
	"encoding/csv"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// countedPacket is what the test knows of a packet that it has made.
type countedPacket struct {
	src, dst          netip.Addr
	protocol          string
	sport, dport      int
	serverPort        int
	vlan, ttl, octets int // vlan is 0 without a tag
	direction         int // as flowDirection: 0 for inbound, 1 for outbound
}

var (
	someHosts = [2][]string{
		{"192.0.2.1", "192.0.2.2", "192.0.2.130", "198.51.100.7", "198.51.100.8", "203.0.113.9"},
		{"2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "2001:db8:1::1"},
	}
	someNetworks = []string{"192.0.2.0/24", "192.0.2.128/25", "198.51.100.0/24", "2001:db8::/64", "2001:db8::/48"}
	serverPorts  = []int{22, 53, 443, 8080}
)

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// randomTraffic returns a capture of connections that overlap and pause over ten minutes, and its packets. Some
// connections have only one direction, and in some the server is seen first.
func randomTraffic(r *rand.Rand) (capture []byte, counted []countedPacket) {
	var packets []Packet
	for connection := range 150 {
		hosts := oneOf(r, someHosts[0], someHosts[0], someHosts[1])
		request := countedPacket{
			src: netip.MustParseAddr(oneOf(r, hosts...)), dst: netip.MustParseAddr(oneOf(r, hosts...)),
			protocol: oneOf(r, "tcp", "udp"), sport: 40000 + connection, dport: oneOf(r, serverPorts...),
			vlan: oneOf(r, 0, 0, 10, 20), ttl: oneOf(r, 32, 64, 128),
		}
		request.serverPort = request.dport
		request.direction = r.IntN(2)
		reply := request
		reply.src, reply.dst = request.dst, request.src
		reply.sport, reply.dport = request.dport, request.sport
		reply.ttl = oneOf(r, 32, 64, 128)
		reply.direction = r.IntN(2)
		at := Epoch.Add(time.Duration(r.IntN(300_000)) * time.Millisecond)
		for range 1 + r.IntN(12) {
			p := oneOf(r, request, reply)
			frame := p.frame(r.IntN(1000))
			packets = append(packets, Packet{Time: at, Data: frame, Outbound: p.direction == 1})
			counted = append(counted, p)
			at = at.Add(oneOf(r, time.Millisecond, time.Second, 25*time.Second))
		}
	}
	slices.SortStableFunc(packets, func(a, b Packet) int { return a.Time.Compare(b.Time) })
	return PcapngOf(packets), counted
}

// frame returns the packet's frame with a payload of that many bytes, and sets p.octets.
func (p *countedPacket) frame(payload int) []byte {
	header := Header(p.src.String(), p.dst.String())
	header.TTL = uint8(p.ttl)
	transport := UDP(uint16(p.sport), uint16(p.dport))
	if p.protocol == "tcp" {
		transport = TCP(uint16(p.sport), uint16(p.dport), flow.ACK, 1)
	}
	ip := Stack(header.Layer, transport, Payload(payload))
	p.octets = len(Build(ip))
	if p.vlan != 0 {
		return Ether(VLAN(uint16(p.vlan)), ip)
	}
	return Ether(ip)
}

// condition is a filter, and the test's own judgement of a packet by it.
type condition struct {
	text  string
	holds func(countedPacket) bool
}

// randomCondition returns tests that are joined by up to depth levels of "and", "or" and "not".
func randomCondition(t *testing.T, r *rand.Rand, depth int) condition {
	if depth == 0 || r.IntN(4) == 0 {
		return oneOf(r, randomAddressTest, randomAddressTest, randomNumberTest, randomNumberTest, randomWordTest)(t, r)
	}
	a, b := randomCondition(t, r, depth-1), randomCondition(t, r, depth-1)
	left, right := "("+a.text+")", "("+b.text+")"
	return oneOf(r,
		condition{left + " and " + right, func(p countedPacket) bool { return a.holds(p) && b.holds(p) }},
		condition{left + " or " + right, func(p countedPacket) bool { return a.holds(p) || b.holds(p) }},
		condition{"not " + left, func(p countedPacket) bool { return !a.holds(p) }})
}

func randomAddressTest(t *testing.T, r *rand.Rand) condition {
	host := netip.MustParseAddr(oneOf(r, slices.Concat(someHosts[:]...)...))
	network := netip.MustParsePrefix(oneOf(r, someNetworks...))
	isListed := func(a netip.Addr) bool { return a == host || network.Contains(a) }
	list := Write(t, "hosts.txt", fmt.Appendf(nil, "# a host and a network\n%v\n%v\n", host, network))
	return oneOf(r,
		condition{fmt.Sprint("host ", host), func(p countedPacket) bool { return p.src == host || p.dst == host }},
		condition{fmt.Sprint("src net ", network), func(p countedPacket) bool { return network.Contains(p.src) }},
		condition{fmt.Sprint("dst = ", network), func(p countedPacket) bool { return network.Contains(p.dst) }},
		condition{fmt.Sprint("src != ", host), func(p countedPacket) bool { return p.src != host }},
		condition{fmt.Sprintf("dst in %v,%v", host, network), func(p countedPacket) bool { return isListed(p.dst) }},
		condition{"host in @" + list, func(p countedPacket) bool { return isListed(p.src) || isListed(p.dst) }},
		condition{"sourceIPv4Address = 192.0.2.1", func(p countedPacket) bool { return p.src.String() == "192.0.2.1" }})
}

func randomNumberTest(_ *testing.T, r *rand.Rand) condition {
	type number struct {
		field string
		near  int
		of    func(countedPacket) int
	}
	port := oneOf(r, serverPorts...)
	n := oneOf(r,
		number{"sport", port, func(p countedPacket) int { return p.sport }},
		number{"dst port", port, func(p countedPacket) int { return p.dport }},
		number{"destinationTransportPort", port, func(p countedPacket) int { return p.dport }},
		number{"minimumTTL", 64, func(p countedPacket) int { return p.ttl }})
	sign := oneOf(r, "<", "<=", "=", "!=", ">=", ">")
	return condition{fmt.Sprint(n.field, " ", sign, " ", n.near), func(p countedPacket) bool {
		v := n.of(p)
		return map[string]bool{
			"<": v < n.near, "<=": v <= n.near, "=": v == n.near, "!=": v != n.near, ">=": v >= n.near, ">": v > n.near,
		}[sign]
	}}
}

func randomWordTest(_ *testing.T, r *rand.Rand) condition {
	return oneOf(r,
		condition{"tcp", func(p countedPacket) bool { return p.protocol == "tcp" }},
		condition{"proto = udp", func(p countedPacket) bool { return p.protocol == "udp" }},
		condition{"flowDirection = egress", func(p countedPacket) bool { return p.direction == 1 }},
		condition{"ingress 1", func(p countedPacket) bool { return p.direction == 0 }},
		condition{"ip6", func(p countedPacket) bool { return p.src.Is6() }},
		condition{"vlan 10", func(p countedPacket) bool { return p.vlan == 10 }},
		condition{"vlan > 10", func(p countedPacket) bool { return p.vlan > 10 }},
		condition{"port in 22,53", func(p countedPacket) bool { return p.serverPort == 22 || p.serverPort == 53 }},
		condition{"service = tcp/443", func(p countedPacket) bool { return p.cellsOf("service")[0] == "tcp/443" }})
}

// cellsOf returns the CSV cells under which a packet counts for a field. Only host has two.
func (p countedPacket) cellsOf(field string) []string {
	prefixOf := func(a netip.Addr) string {
		prefix, _ := a.Prefix(map[bool]int{true: 24, false: 64}[a.Is4()])
		return prefix.String()
	}
	lower, higher := p.src, p.dst
	if higher.Less(lower) {
		lower, higher = higher, lower
	}
	if field == "host" {
		return slices.Compact([]string{lower.String(), higher.String()})
	}
	return []string{map[string]string{
		"src":                 p.src.String(),
		"dst":                 p.dst.String(),
		"src/24":              prefixOf(p.src),
		"pair":                fmt.Sprint(lower, " ", higher),
		"dport":               fmt.Sprint(p.dport),
		"service":             fmt.Sprint(p.protocol, "/", p.serverPort),
		"proto":               map[string]string{"tcp": "6", "udp": "17"}[p.protocol],
		"vlan":                map[int]string{10: "10", 20: "20"}[p.vlan],
		"flowDirection":       fmt.Sprint(p.direction),
		"minimumTTL":          fmt.Sprint(p.ttl),
		"sourceTransportPort": fmt.Sprint(p.sport),
	}[field]}
}

var groupingFields = []string{
	"src", "dst", "src/24", "host", "pair", "service", "dport", "proto", "vlan", "minimumTTL", "sourceTransportPort",
	"flowDirection",
}

// sums has the packets and octets of each group, by its cells.
type sums map[string][2]int

func (s sums) add(cells []string, packets, octets int) {
	key := strings.Join(cells, ",")
	s[key] = [2]int{s[key][0] + packets, s[key][1] + octets}
}

func (s sums) String() (text string) {
	for _, key := range slices.Sorted(maps.Keys(s)) {
		text += fmt.Sprintln(key, s[key])
	}
	return text
}

// plainCount adds up the packets that meet a condition, by two fields.
func plainCount(packets []countedPacket, c condition, by []string) sums {
	want := sums{}
	for _, p := range packets {
		for _, first := range p.cellsOf(by[0]) {
			for _, second := range p.cellsOf(by[1]) {
				if c.holds(p) {
					want.add([]string{first, second}, 1, p.octets)
				}
			}
		}
	}
	return want
}

// askTop returns what top says of the same. With --every among flags, it adds up the intervals.
func askTop(t *testing.T, path string, c condition, by []string, flags ...string) sums {
	args := []string{"top", "-n", "0", "--format", "csv", "--by", strings.Join(by, ","), "--filter", c.text, path}
	rows, err := csv.NewReader(strings.NewReader(run(t, probe, append(args, flags...)...).out.String())).ReadAll()
	Must(t, err)
	got := sums{}
	for _, row := range rows[1:] {
		cell := func(title string) string { return row[slices.Index(rows[0], title)] }
		packets, packetsErr := strconv.Atoi(cell("packets"))
		octets, octetsErr := strconv.Atoi(cell("octets"))
		Must(t, errors.Join(packetsErr, octetsErr))
		got.add([]string{cell(by[0]), cell(by[1])}, packets, octets)
	}
	return got
}

// storeEachWay meters a capture with the given flags, and returns its flows in each form, by name.
func storeEachWay(t *testing.T, capture string, flags ...string) map[string]string {
	single, _ := meter(t, capture, flags...)
	stored := map[string]string{"one file": single}
	for _, compression := range []string{"none", "gzip", "bzip2"} {
		dir := t.TempDir()
		rotation := []string{"--out-dir", dir, "--rotate", "1m", "--active-timeout", "20s", "--compress", compression}
		run(t, probe, slices.Concat([]string{"run", "-r", capture}, rotation, flags)...)
		stored["rotated, "+compression] = dir
	}
	for _, name := range []string{"merged.ipfix", "flows.jsonl", "flows.jsonl.gz", "flows.xdr"} {
		stored[name] = temp(t, name)
		run(t, probe, "convert", "-o", stored[name], stored["rotated, gzip"])
	}
	stored["split"] = t.TempDir()
	run(t, probe, "convert", "-o", filepath.Join(stored["split"], "part.ipfix"), "--split", "2m", single)
	stored["zstd"] = t.TempDir()
	run(t, "zstd", "-q", single, "-o", filepath.Join(stored["zstd"], "flows.ipfix.zst"))
	return stored
}

func TestTheAnswerIsThatOfThePacketsHoweverTheyWereStored(t *testing.T) {
	t.Parallel()
	Tools(t, "zstd")
	for name, flags := range map[string][]string{"each direction apart": nil, "biflows": {"--biflow"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := rand.New(rand.NewPCG(1, 2))
			capture, packets := randomTraffic(r)
			stored := storeEachWay(t, Write(t, "in.pcapng", capture), flags...)
			selective := 0 // questions whose filter takes some packets, and not all
			const questions = 60
			for range questions {
				c := randomCondition(t, r, 3)
				order := r.Perm(len(groupingFields))
				by := []string{groupingFields[order[0]], groupingFields[order[1]]}
				every := oneOf(r, nil, nil, []string{"--every", "1m"})
				want := plainCount(packets, c, by)
				if len(want) > 0 && slices.ContainsFunc(packets, func(p countedPacket) bool { return !c.holds(p) }) {
					selective++
				}
				for form, path := range stored {
					if got := askTop(t, path, c, by, every...); !maps.Equal(got, want) {
						t.Fatalf("%s, by %v %v, %s:\ngot\n%v\nwant\n%v", form, by, every, c.text, got, want)
					}
				}
			}
			AtLeast(t, "selective questions", selective, questions/2)
		})
	}
}

func TestARecordsOwnFactsHoldForBothOfItsDirections(t *testing.T) {
	t.Parallel()
	flows := Write(t, "f.jsonl", []byte(`{"initiatorOctets":100,"responderOctets":5000,"responderPackets":4}
{"initiatorOctets":7,"responderOctets":0,"responderPackets":0}
{"octetDeltaCount":20,"samplingInterval":10}
`))
	for args, want := range map[string]string{
		"rpackets = 0":           "1,0,7",
		"not rpackets > 0":       "2,0,27",
		"roctets > 1000":         "1,4,5100",
		"initiatorOctets > 1000": "0,0,0",
		"--show sum:initiatorOctets,sum:responderOctets":     "3,4,5127,107,5000",
		"--scale --by octetDeltaCount octetDeltaCount = 200": "200,1,0,200",
	} {
		p := run(t, probe, append([]string{"top", "--format", "csv", flows}, strings.Fields(args)...)...)
		Equal(t, args, strings.Fields(p.out.String())[1], want)
	}
}
