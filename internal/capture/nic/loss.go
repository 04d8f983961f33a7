package nic

import (
	"cmp"
	"errors"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Loss is a reason for which a NIC discards a frame before the kernel has it.
type Loss uint8

// The reasons for a loss.
const (
	Missed    Loss = iota // the NIC or its bus could not keep up
	FIFO                  // the NIC's own buffer overflowed
	NoBuffer              // the host gave the NIC no buffer in time
	TooLong               // the frame was too long, or otherwise of a wrong length
	LossKinds             // the number of reasons
)

func (l Loss) String() string { return [LossKinds]string{"missed", "FIFO", "no buffer", "too long"}[l] }

// Key returns the name that files and metrics have for the reason.
func (l Loss) Key() string { return strings.ToLower(strings.ReplaceAll(l.String(), " ", "_")) }

// Losses counts frames by reason.
type Losses [LossKinds]uint64

// Account sums up what one or more NICs have lost during a run.
type Account struct {
	Losses
	// Unread counts the times that a NIC's counters could not be read. Losses
	// may then be too low.
	Unread uint64
}

// Add adds other to a.
func (a *Account) Add(other Account) {
	a.Losses.Add(other.Losses)
	a.Unread += other.Unread
}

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

// Since returns what was lost after an earlier reading. A counter that has gone down was reset in
// between, so all of its present value counts.
func (l Losses) Since(earlier Losses) Losses {
	for i := range l {
		if l[i] >= earlier[i] {
			l[i] -= earlier[i]
		}
	}
	return l
}

// Our names for the kernel's standard counters, chosen so that no driver has them. The kernel's
// rx_dropped is left out: it also counts frames that were captured, and then dropped by XDP or
// for want of a protocol handler.
const (
	linkMissed = "link missed"
	linkFIFO   = "link fifo"
	linkLength = "link length"
)

// lossCounters names the counters to add up for each reason.
type lossCounters [LossKinds][]string

var standardCounters = lossCounters{Missed: {linkMissed}, FIFO: {linkFIFO}, TooLong: {linkLength}}

// driverCounters is for drivers that leave losses out of the kernel's counters, or count one loss
// in two of them. Where a counter was renamed, both names are here.
var driverCounters = map[string]lossCounters{
	"igb": {FIFO: {linkFIFO}, TooLong: {linkLength}},
	"igc": {FIFO: {linkFIFO}, TooLong: {linkLength}},
	"ixgbe": {
		Missed:   {linkMissed},
		NoBuffer: {"rx_no_dma_resources"},
		TooLong:  {linkLength, "rx_long_length_errors"},
	},
	"i40e": {
		Missed:   {"port.rx_discards", "port.rx_dropped"},
		NoBuffer: {"rx_missed_errors"},
		TooLong:  {linkLength, "port.rx_oversize", "rx_dropped"},
	},
	"iavf": {NoBuffer: {"rx_discards"}},
	"ice":  {Missed: {linkMissed}, NoBuffer: {"rx_dropped"}, TooLong: {"rx_oversize.nic"}},
	"mlx5_core": {
		Missed:   {"rx_discards_phy"},
		NoBuffer: {"rx_out_of_buffer"},
		TooLong:  {linkLength, "rx_oversize_pkts_sw_drop"},
	},
}

// countersOf returns the counters to add up for a driver. own holds the driver's own counters,
// which tell its versions apart.
func countersOf(driver string, own map[string]uint64) lossCounters {
	counters, special := driverCounters[driver]
	if !special {
		return standardCounters
	}
	// Earlier versions of i40e lack rx_missed_errors, and count the lack of buffers in rx_dropped too.
	if _, apart := own["rx_missed_errors"]; driver == "i40e" && !apart {
		counters[NoBuffer] = []string{"rx_dropped"}
		counters[TooLong] = []string{linkLength, "port.rx_oversize"}
	}
	return counters
}

// Losses returns what the device has discarded since its counters were reset.
// For a bond it returns none, since a bond's counters only repeat those of its members.
func (d Device) Losses() (Losses, error) {
	link, err := netlink.LinkByIndex(d.Index) // it may have a new name
	if err != nil || isBond(link) {
		return Losses{}, err
	}
	var own map[string]uint64
	driver, _, err := readDriver(link.Attrs().Name)
	if err == nil {
		own, err = readCounters(link.Attrs().Name)
	}
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) { // not every device has a driver, or counters of its own
		return Losses{}, err
	}
	// Read the kernel's counters again: some drivers update them only when asked for their own.
	if link, err = netlink.LinkByIndex(d.Index); err != nil {
		return Losses{}, err
	}
	return sumLosses(driver, cmp.Or(link.Attrs().Statistics, &netlink.LinkStatistics{}), own), nil
}

// sumLosses adds up the kernel's counters and the driver's own, so that each loss counts once.
func sumLosses(driver string, link *netlink.LinkStatistics, own map[string]uint64) (losses Losses) {
	kernel := map[string]uint64{
		linkMissed: link.RxMissedErrors,
		linkFIFO:   max(link.RxFifoErrors, link.RxOverErrors), // drivers use either counter, or both alike
		linkLength: link.RxLengthErrors,
	}
	for reason, names := range countersOf(driver, own) {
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
