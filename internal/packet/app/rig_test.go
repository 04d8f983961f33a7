package app_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/flowcache"
	"flowprobe/internal/ipfix"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/packet"
	"flowprobe/internal/packet/app"
)

// rig is a decoder, a cache and a Reader, joined as a worker joins them.
type rig struct {
	*app.Reader
	decoder     *packet.Decoder
	cache       *flowcache.Cache
	descriptors flow.Descriptors
	frame       [1]packet.Frame // the template of each frame; its time advances by a millisecond with each
	snap        int             // the snap length
	totalsOnly  bool            // records are added to total, but get no lines
	total       flow.Tally
	lines       []string // the metadata of each record that had any
}

// settings configure a rig. Without Protocols, it reads all but RTT.
type settings struct {
	app.Config
	biflow        bool
	withoutReader bool // the cache is not given the Reader
	flows         int  // the size of the cache; 0 for 1000
}

func newRig(t testing.TB, s settings) *rig {
	decoder := packet.NewDecoder(packet.Config{Decap: packet.AllTunnels, FragmentWait: time.Second, Segments: true})
	g := &rig{decoder: decoder, snap: 1 << 20}
	g.frame[0] = packet.Frame{LinkType: packet.Ethernet, Interface: 1, Time: 1e18}
	cacheConfig := flowcache.Config{
		MaxFlows: cmp.Or(s.flows, 1000), ActiveTimeout: time.Minute, IdleTimeout: time.Hour, Biflow: s.biflow,
	}
	var err error
	g.cache, err = flowcache.New(cacheConfig, decoder.Interner.Encapsulations, g.collect)
	Must(t, err)
	s.Protocols = cmp.Or(s.Protocols, app.All&^(1<<app.RTT))
	g.Reader, err = app.New(s.Config, g.cache)
	Must(t, err)
	if !s.withoutReader {
		g.cache.SetInspector(g.Reader)
	}
	g.Segments = g.decoder.Segments
	t.Cleanup(g.Close)
	t.Cleanup(g.cache.Close)
	return g
}

// fieldNames are short names for the values of flow.AppField.
var fieldNames = strings.Fields(
	"rtt sni ja4 alpn version name type code answer host method target agent status client server")

// collect receives the cache's records.
func (g *rig) collect(b *flow.Batch) {
	g.total.Add(b.Total())
	for i := range b.Records {
		r := &b.Records[i]
		if g.totalsOnly || r.MetadataAt == 0 {
			continue
		}
		var values []string
		for f, value := range b.MetadataOf(r).Values() {
			switch f {
			case flow.RoundTrip, flow.ServerVersion, flow.DNSType, flow.DNSCode, flow.HTTPStatus:
				values = append(values, fmt.Sprint(fieldNames[f], "=", ipfix.Unsigned(value)))
			default:
				values = append(values, fieldNames[f]+"="+string(value))
			}
		}
		g.lines = append(g.lines, strings.Join(values, " "))
	}
}

// feed passes frames through the decoder and the cache, one at a time.
func (g *rig) feed(runs ...[][]byte) *rig {
	for _, run := range runs {
		for _, data := range run {
			f := &g.frame[0]
			f.Data, f.Length = data[:min(len(data), g.snap)], uint32(len(data))
			f.Time += int64(time.Millisecond)
			g.decoder.Decode(g.frame[:], &g.descriptors)
			g.cache.Update(&g.descriptors)
		}
	}
	return g
}

// wait moves the time of the next frame.
func (g *rig) wait(d time.Duration) *rig {
	g.frame[0].Time += int64(d)
	return g
}

// expireAll lets every flow reach its idle timeout, and collects the records.
func (g *rig) expireAll() {
	for g.wait(2 * time.Hour); g.cache.Len() > 0; g.wait(time.Second) {
		g.cache.Sweep(g.frame[0].Time)
	}
	g.cache.Flush()
}

// end drains the cache. It returns the metadata of each record that had any, followed by the counts of what was
// given up, with semicolons between them.
func (g *rig) end() string {
	g.cache.Drain(g.frame[0].Time)
	for cause, n := range g.Counts.GivenUp {
		if n > 0 {
			g.lines = append(g.lines, fmt.Sprint(n, " ", app.Cause(cause)))
		}
	}
	return strings.Join(g.lines, "; ")
}

// tally is like end, but for many records: it returns each distinct line once, after its count.
func (g *rig) tally() string {
	counts := map[string]int{}
	g.end()
	for _, line := range g.lines {
		counts[line]++
	}
	var lines []string
	for line, n := range counts {
		lines = append(lines, fmt.Sprint(n, "× ", line))
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

// read feeds frames to a new rig with the default settings, and returns the result of end.
func read(t *testing.T, runs ...[][]byte) string { return newRig(t, settings{}).feed(runs...).end() }

// connect returns the nth connection to a port.
func connect(n int, port uint16) *Connection {
	return Connect(Stack(), fmt.Sprint("10.0.", n>>8&0xff, ".", n&0xff), "192.0.2.1", 40000+uint16(n>>16), port)
}

// datagrams returns a frame for each payload, from the nth client to a port. If the port is negative, the frames go
// the other way, from the port's absolute value.
func datagrams(n, port int, payloads ...[]byte) (frames [][]byte) {
	client := fmt.Sprint("10.0.", n>>8&0xff, ".", n&0xff)
	under := Stack(IP(client, "192.0.2.1"), UDP(40000, uint16(port)))
	if port < 0 {
		under = Stack(IP("192.0.2.1", client), UDP(uint16(-port), 40000))
	}
	for _, p := range payloads {
		frames = append(frames, Ether(under, Raw(0, 0, p...)))
	}
	return frames
}

func reversed(frames [][]byte) [][]byte {
	frames = slices.Clone(frames)
	slices.Reverse(frames)
	return frames
}

// everyCut checks that a stream gives the same metadata wherever it is cut in two: with the halves in either order,
// and with and without the handshake.
func everyCut(t *testing.T, port uint16, stream []byte, want string) {
	t.Helper()
	g := newRig(t, settings{flows: 8 * len(stream)})
	for at := 1; at < len(stream); at++ {
		for variant := range 4 {
			c := connect(4*at+variant, port)
			open, halves := c.Open(), c.Client.Send(stream[:at], stream[at:])
			if variant&1 != 0 {
				halves = reversed(halves)
			}
			g.feed(open[:variant&2], halves)
		}
	}
	Equal(t, "every cut", g.tally(), fmt.Sprint(4*(len(stream)-1), "× ", want))
}
