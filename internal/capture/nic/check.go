package nic

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Method is how frames are captured.
type Method struct {
	XDP         bool // or else AF_PACKET
	MultiBuffer bool // the XDP program takes frames of several buffers
}

// inspection gathers the findings about one device.
type inspection struct {
	Findings
	Device
	Method
	driver string
}

// Check looks at whatever decides how well frames can be captured from a
// device. It changes nothing. A device that is down is a problem if it is the
// only way in.
func (d Device) Check(m Method, onlyWay bool) Findings {
	c := inspection{Device: d, Method: m}
	c.link(onlyWay)
	c.card()
	harmful, err := d.Harmful(m.XDP)
	if err != nil {
		c.Add("offloads", err.Error(), true, Warning, "allow the probe to open an AF_INET socket")
	}
	for _, o := range harmful {
		c.Add("offloads", o.Harm, true, Warning, o.Remedy(d.Name)+", or run with --mirror")
	}
	if len(harmful) == 0 && err == nil {
		c.note("offloads", "none that distorts counts")
	}
	return c.Findings
}

func (c *inspection) link(onlyWay bool) {
	level := Warning
	if onlyWay {
		level = Problem
	}
	switch {
	case c.RawFlags&unix.IFF_UP == 0:
		c.Add("link", "down", true, level, "ip link set "+c.Name+" up")
	case c.RawFlags&unix.IFF_LOWER_UP == 0:
		c.Add("link", "no carrier", true, level, "check the cable and the switch port")
	default:
		c.note("link", fmt.Sprint("up, index ", c.Index))
	}
	c.Add("type", c.EncapType, c.XDP && c.EncapType != "ether" && c.EncapType != "loopback", Problem, "use --capture afpacket")
}

func (c *inspection) card() {
	description := "unknown"
	if driver, version, err := readDriver(c.Name); err == nil {
		c.driver, description = driver, strings.TrimSpace(driver+" "+version)
	}
	advice := adviseMTU(c.Name, c.MTU, c.nativeMTU())
	c.Add("MTU", fmt.Sprint(c.MTU), c.EncapType == "ether" && advice.warning != "", Warning, advice.warning)
	c.note("driver", description)

	if queues, receiving, err := readQueues(c.Name); err == nil && queues.now > 0 {
		want := min(queues.most, uint32(runtime.NumCPU()))
		c.Add("queues", fmt.Sprintf("%d of %d", queues.now, queues.most), queues.now == 1 && want > 1, Warning,
			fmt.Sprintf("one core takes all frames: ethtool -L %s combined %d", c.Name, want))
	} else {
		c.note("queues", fmt.Sprint(max(receiving, 1)))
	}
	if ring, err := readRing(c.Name); err == nil && ring.most > 0 {
		c.Add("card's ring", fmt.Sprintf("%d of %d", ring.now, ring.most), ring.now < ring.most, Warning,
			fmt.Sprintf("bursts may overflow it: ethtool -G %s rx %d", c.Name, ring.most))
	}
	counters, _ := readCounters(c.Name) // not every driver has its own
	c.drops(counters, advice.longer)
}

// nativeMTU returns the lowest limit among the devices that share this one's MTU.
func (c *inspection) nativeMTU() int {
	limit := anyMTU
	if !c.XDP || c.Role == Below {
		return limit
	}
	for _, d := range c.receivers() {
		driver, _, _ := readDriver(d.Name) // none is no known one
		limit = min(limit, nativeMTU(d.Index, driver, c.MultiBuffer))
	}
	return limit
}

// mtuAdvice is what to say about an MTU.
type mtuAdvice struct {
	warning string // if it is wrong as it is
	longer  string // how to let longer frames in
}

func adviseMTU(name string, mtu, native int) (a mtuAdvice) {
	const roomForTags, jumbo, taggedJumbo = 1600, 9000, 9216
	set := func(mtu int) string { return fmt.Sprintf("ip link set %s mtu %d", name, mtu) }
	switch {
	case native != anyMTU && mtu < native:
		a.longer = set(native) + " (beyond that, this driver refuses native XDP)"
	case native != anyMTU:
		a.longer = "this driver refuses native XDP with jumbo frames: use --capture afpacket, and " + set(max(jumbo, mtu))
	case mtu < jumbo:
		a.longer = set(jumbo)
	case mtu < taggedJumbo:
		a.longer = set(taggedJumbo) + ", or the most that `ip -d link` shows"
	default:
		a.longer = "raise the MTU to the most that `ip -d link` shows"
	}
	if mtu < roomForTags {
		a.warning = "the card may drop longer mirrored frames (labels, tunnels, jumbos): " + a.longer
	} else if mtu > native {
		a.warning = "this driver refuses native XDP with jumbo frames: " + set(native) + ", or use --capture afpacket if there are any"
	}
	return a
}

var (
	dropCounter   = regexp.MustCompile(`^(rx|port\.rx).*(drop|discard|miss|no_buf|no_dma|out_of_buffer|fifo|over_err)`)
	lengthCounter = regexp.MustCompile(`^(rx|port\.rx).*(oversize|long_length|length_err|too_long)`)
)

// drops lists the counters that show losses, by the names that the driver has for them.
func (c *inspection) drops(own map[string]uint64, longer string) {
	counters := map[string]uint64{}
	if s := c.Statistics; s != nil {
		counters = map[string]uint64{
			"rx_missed_errors": s.RxMissedErrors, "rx_fifo_errors": s.RxFifoErrors,
			"rx_over_errors": s.RxOverErrors, "rx_length_errors": s.RxLengthErrors,
		}
	}
	maps.Copy(counters, own)
	// Its drops include those of XDP, which with --mirror are all frames.
	countsXDP := c.driver == "virtio_net"
	var drops, lengths []string
	for _, key := range slices.Sorted(maps.Keys(counters)) {
		text := fmt.Sprint(key, " ", counters[key])
		switch {
		case counters[key] == 0 || strings.Contains(key, "xdp") || countsXDP && strings.HasSuffix(key, "drops"):
		case lengthCounter.MatchString(key) && !strings.Contains(key, "short"), slices.Contains(countersOf(c.driver, own)[TooLong], key):
			lengths = append(lengths, text)
		case dropCounter.MatchString(key):
			drops = append(drops, text)
		}
	}
	c.Add("card's drops", cmp.Or(strings.Join(drops, ", "), "none"), drops != nil, Warning,
		"if these grow, frames are lost before any probe sees them: "+Missed.Remedy(c.Name))
	if lengths != nil {
		c.Add("too long", strings.Join(lengths, ", "), true, Warning, fmt.Sprintf("if these grow, frames exceed the MTU of %d: %s", c.MTU, longer))
	}
}
