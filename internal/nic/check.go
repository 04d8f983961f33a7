package nic

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Level is how bad a finding is.
type Level uint8

// The levels of a finding.
const (
	Fine    Level = iota
	Warning       // capture works, but may lose or distort packets
	Problem       // capture will not work
)

func (l Level) String() string { return [...]string{"ok", "warning", "PROBLEM"}[l] }

// Finding is the result of one check. Unless it is Fine, it has a remedy.
type Finding struct {
	Level        Level
	Topic, State string
	Remedy       string
}

// Findings is a list of results.
type Findings []Finding

// Add notes a state, which has the given level and remedy if it is bad.
func (f *Findings) Add(topic, state string, bad bool, level Level, remedy string) {
	if !bad {
		level, remedy = Fine, ""
	}
	*f = append(*f, Finding{level, topic, state, remedy})
}

func (f *Findings) note(topic, state string) { f.Add(topic, state, false, Fine, "") }

// Check looks at whatever decides how well a link can be captured, by XDP or
// by AF_PACKET. It changes nothing.
func Check(link *netlink.LinkAttrs, xdp bool) (f Findings) {
	f.checkLink(link, xdp)
	if err := withEthtool(func(e *ethtool.Ethtool) error {
		f.checkCard(e, link)
		return nil
	}); err != nil {
		f.Add("driver", err.Error(), true, Warning, "allow the probe to open an AF_INET socket")
	}
	harmful := Harmful(link.Name, xdp)
	for _, o := range harmful {
		f.Add("offloads", o.Harm, true, Warning, o.Remedy(link.Name)+", or run with --mirror")
	}
	if len(harmful) == 0 {
		f.note("offloads", "none that distorts counts")
	}
	return f
}

func (f *Findings) checkLink(link *netlink.LinkAttrs, xdp bool) {
	switch {
	case link.RawFlags&unix.IFF_UP == 0:
		f.Add("link", "down", true, Problem, "ip link set "+link.Name+" up")
	case link.RawFlags&unix.IFF_LOWER_UP == 0:
		f.Add("link", "no carrier", true, Problem, "check the cable and the switch port")
	default:
		f.note("link", fmt.Sprint("up, index ", link.Index))
	}
	f.Add("type", link.EncapType, xdp && link.EncapType != "ether" && link.EncapType != "loopback", Problem, "use --capture afpacket")
	const roomForTags = 1600
	f.Add("MTU", fmt.Sprint(link.MTU), link.EncapType == "ether" && link.MTU < roomForTags, Warning,
		"the card may drop longer mirrored frames (labels, tunnels, jumbos): ip link set "+link.Name+" mtu 9000")
	if xdp && link.Xdp != nil && link.Xdp.Attached {
		f.Add("XDP hook", fmt.Sprint("taken by program ", link.Xdp.ProgId), true, Problem, "stop its owner, or use --capture afpacket")
	}
}

var dropCounter = regexp.MustCompile(`^(rx|port\.rx).*(drop|discard|miss|no_buf|no_dma|out_of_buffer|fifo|over_err|oversize|long_length)`)

func (f *Findings) checkCard(e *ethtool.Ethtool, link *netlink.LinkAttrs) {
	name, driver := link.Name, "unknown"
	if info, err := e.DriverInfo(name); err == nil {
		driver = strings.TrimSpace(info.Driver + " " + info.Version)
	}
	f.note("driver", driver)

	if c, err := e.GetChannels(name); err == nil && c.CombinedCount > 0 {
		want := min(c.MaxCombined, uint32(runtime.NumCPU()))
		f.Add("queues", fmt.Sprintf("%d of %d", c.CombinedCount, c.MaxCombined), c.CombinedCount == 1 && want > 1, Warning,
			fmt.Sprintf("one core takes all frames: ethtool -L %s combined %d", name, want))
	} else {
		f.note("queues", fmt.Sprint(max(c.RxCount, 1)))
	}
	if r, err := e.GetRing(name); err == nil && r.RxMaxPending > 0 {
		f.Add("card's ring", fmt.Sprintf("%d of %d", r.RxPending, r.RxMaxPending), r.RxPending < r.RxMaxPending, Warning,
			fmt.Sprintf("bursts may overflow it: ethtool -G %s rx %d", name, r.RxMaxPending))
	}

	counters, _ := e.Stats(name) // not every driver has its own
	if counters == nil {
		counters = map[string]uint64{}
	}
	if s := link.Statistics; s != nil {
		counters["rx_missed_errors"], counters["rx_fifo_errors"], counters["rx_over_errors"] = s.RxMissedErrors, s.RxFifoErrors, s.RxOverErrors
	}
	var drops []string
	for _, key := range slices.Sorted(maps.Keys(counters)) {
		if counters[key] > 0 && dropCounter.MatchString(key) && !strings.Contains(key, "xdp") {
			drops = append(drops, fmt.Sprint(key, " ", counters[key]))
		}
	}
	f.Add("card's drops", cmp.Or(strings.Join(drops, ", "), "none"), drops != nil, Warning,
		"if these grow, frames are lost before any probe sees them: enlarge the ring (ethtool -G) and add queues (ethtool -L)")
}
