package nic

import (
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// Loss is a reason for which a card discards a frame before the kernel has it.
type Loss uint8

// The reasons.
const (
	Missed    Loss = iota // the card or its bus could not keep up
	FIFO                  // the card's own buffer ran over
	NoBuffer              // the host gave it no buffer in time
	TooLong               // or of another wrong length
	LossKinds             // the number of reasons
)

func (l Loss) String() string { return [LossKinds]string{"missed", "FIFO", "no buffer", "too long"}[l] }

// Key returns the name that files and metrics have for the reason.
func (l Loss) Key() string { return strings.ToLower(strings.ReplaceAll(l.String(), " ", "_")) }

// Losses counts frames by reason.
type Losses [LossKinds]uint64

// Total returns the sum over all reasons.
func (l Losses) Total() (n uint64) {
	for _, count := range l {
		n += count
	}
	return n
}

// Add adds other to l.
func (l *Losses) Add(other Losses) {
	for i := range l {
		l[i] += other[i]
	}
}

// Since returns what was lost after an earlier reading. A counter that has gone
// down was reset in between.
func (l Losses) Since(earlier Losses) Losses {
	for i := range l {
		if l[i] >= earlier[i] {
			l[i] -= earlier[i]
		}
	}
	return l
}

// The kernel's counters, under names that no driver has. Its rx_dropped is not
// among them: that also counts frames that were captured, and then dropped by
// XDP or for want of a protocol.
const (
	linkMissed = "link missed"
	linkFIFO   = "link fifo"
	linkLength = "link length"
)

// lossCounters names the counters to add up for each reason.
type lossCounters [LossKinds][]string

var standardCounters = lossCounters{Missed: {linkMissed}, FIFO: {linkFIFO}, TooLong: {linkLength}}

// driverCounters is for drivers that leave losses out of the kernel's counters,
// or put one into two. Where a counter was renamed, both names are here.
var driverCounters = map[string]lossCounters{
	"igb":   {FIFO: {linkFIFO}, TooLong: {linkLength}},
	"igc":   {FIFO: {linkFIFO}, TooLong: {linkLength}},
	"ixgbe": {Missed: {linkMissed}, NoBuffer: {"rx_no_dma_resources"}, TooLong: {linkLength, "rx_long_length_errors"}},
	"i40e": {
		Missed: {"port.rx_dropped", "port.rx_discards"}, NoBuffer: {"rx_dropped", "rx_missed_errors"},
		TooLong: {linkLength, "port.rx_oversize"},
	},
	"iavf":      {NoBuffer: {"rx_discards"}},
	"ice":       {Missed: {linkMissed}, NoBuffer: {"rx_dropped"}, TooLong: {"rx_oversize.nic"}},
	"mlx5_core": {Missed: {"rx_discards_phy"}, NoBuffer: {"rx_out_of_buffer"}, TooLong: {linkLength, "rx_oversize_pkts_sw_drop"}},
}

// Losses returns what the device has discarded since its counters were reset.
// A bond's own counters only repeat those of its members.
func (d Device) Losses() (Losses, error) {
	var driver string
	var own map[string]uint64
	err := withEthtool(func(e *ethtool.Ethtool) (err error) {
		driver, _ = e.DriverName(d.Name) // not every device has one
		// This comes first since it makes drivers fetch the card's registers.
		own, err = e.Stats(d.Name)
		return err
	})
	if _, needed := driverCounters[driver]; needed && err != nil {
		return Losses{}, err
	}
	link, err := netlink.LinkByIndex(d.Index)
	if err != nil || isBond(link) || link.Attrs().Statistics == nil {
		return Losses{}, err
	}
	return sumLosses(driver, link.Attrs().Statistics, own), nil
}

func sumLosses(driver string, link *netlink.LinkStatistics, own map[string]uint64) (losses Losses) {
	// Drivers use either counter for the FIFO, or both alike.
	kernel := map[string]uint64{linkMissed: link.RxMissedErrors, linkFIFO: max(link.RxFifoErrors, link.RxOverErrors), linkLength: link.RxLengthErrors}
	counters, special := driverCounters[driver]
	if !special {
		counters = standardCounters
	}
	for reason, names := range counters {
		for _, name := range names {
			losses[reason] += kernel[name] + own[name]
		}
	}
	return losses
}

// Remedy says how to stop the losses of this kind on an interface.
func (l Loss) Remedy(name string) string {
	if l == TooLong {
		return "raise the MTU: probe check -i " + name + " says how far"
	}
	return "enlarge the card's ring (ethtool -G) and add queues (ethtool -L)"
}
