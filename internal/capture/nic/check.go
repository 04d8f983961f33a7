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

// Check inspects whatever decides how well frames can be captured from a device. It changes
// nothing. isPort says that the device is the captured interface itself, and not one under it; only
// then is a link that is down a Problem rather than a Warning.
func (d Device) Check(m Method, isPort bool) Findings {
	c := inspection{Device: d, Method: m}
	c.link(isPort)
	c.hardware()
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

func (c *inspection) link(isPort bool) {
	level := Warning
	if isPort {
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
	unfitForXDP := c.XDP && c.EncapType != "ether" && c.EncapType != "loopback"
	c.Add("type", c.EncapType, unfitForXDP, Problem, "use --capture afpacket")
}

// hardware checks the MTU, the driver, the queues, the receive ring and the loss counters.
func (c *inspection) hardware() {
	description := "unknown"
	if driver, version, err := readDriver(c.Name); err == nil {
		c.driver = driver
		description = strings.TrimSpace(driver + " " + version)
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

// nativeMTU returns the highest MTU at which all the device's receivers keep native XDP. A bond and
// its members share one MTU.
func (c *inspection) nativeMTU() int {
	limit := anyMTU
	if !c.XDP || c.Role == Below {
		return limit
	}
	for _, d := range c.receivers() {
		driver, _, _ := readDriver(d.Name) // on failure, the driver counts as unknown
		limit = min(limit, nativeMTU(d.Index, driver, c.MultiBuffer))
	}
	return limit
}

// mtuAdvice is what to say about an MTU.
type mtuAdvice struct {
	warning string // what is wrong with the MTU, and the remedy; "" if it is fine
	longer  string // how to let longer frames in
}

// adviseMTU judges the MTU of the named device. native is the highest MTU with native XDP, or anyMTU.
func adviseMTU(name string, mtu, native int) (a mtuAdvice) {
	const (
		roomForTags  = 1600 // a mirrored packet of 1500 bytes may come under labels or in a tunnel
		jumbo        = 9000
		taggedJumbo  = 9216
		refusesJumbo = "this driver refuses native XDP with jumbo frames: "
	)
	set := func(mtu int) string { return fmt.Sprintf("ip link set %s mtu %d", name, mtu) }
	switch {
	case native != anyMTU && mtu < native:
		a.longer = set(native) + " (beyond that, this driver refuses native XDP)"
	case native != anyMTU:
		a.longer = refusesJumbo + "use --capture afpacket, and " + set(max(jumbo, mtu))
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
		a.warning = refusesJumbo + set(native) + ", or use --capture afpacket if there are any"
	}
	return a
}

var (
	dropCounter   = regexp.MustCompile(`^(rx|port\.rx).*(drop|discard|miss|no_buf|no_dma|out_of_buffer|fifo|over_err)`)
	lengthCounter = regexp.MustCompile(`^(rx|port\.rx).*(oversize|long_length|length_err|too_long)`)
)

// drops lists the counters that show losses, by the names that the driver has for them. own holds
// the driver's counters, and longer is the remedy for frames that are too long.
func (c *inspection) drops(own map[string]uint64, longer string) {
	counters := map[string]uint64{}
	if s := c.Statistics; s != nil {
		counters = map[string]uint64{
			"rx_missed_errors": s.RxMissedErrors, "rx_fifo_errors": s.RxFifoErrors,
			"rx_over_errors": s.RxOverErrors, "rx_length_errors": s.RxLengthErrors,
		}
	}
	maps.Copy(counters, own)
	// The drops of virtio_net include those by XDP, which with --mirror are all frames.
	countsXDP := c.driver == "virtio_net"
	knownLengthCounters := countersOf(c.driver, own)[TooLong]
	var drops, lengths []string
	for _, key := range slices.Sorted(maps.Keys(counters)) {
		text := fmt.Sprint(key, " ", counters[key])
		isOfXDP := strings.Contains(key, "xdp") || countsXDP && strings.HasSuffix(key, "drops")
		looksTooLong := lengthCounter.MatchString(key) && !strings.Contains(key, "short")
		switch {
		case counters[key] == 0 || isOfXDP:
		case looksTooLong || slices.Contains(knownLengthCounters, key):
			lengths = append(lengths, text)
		case dropCounter.MatchString(key):
			drops = append(drops, text)
		}
	}
	c.Add("card's drops", cmp.Or(strings.Join(drops, ", "), "none"), drops != nil, Warning,
		"if these grow, frames are lost before any probe sees them: "+Missed.Remedy(c.Name))
	if lengths != nil {
		remedy := fmt.Sprintf("if these grow, frames exceed the MTU of %d: %s", c.MTU, longer)
		c.Add("too long", strings.Join(lengths, ", "), true, Warning, remedy)
	}
}
