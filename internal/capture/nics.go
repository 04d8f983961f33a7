package capture

import (
	"log/slog"
	"slices"

	"github.com/vishvananda/netlink"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/host/throttle"
)

// trackedNIC is a device that frames pass on their way to a port. It may be virtual.
type trackedNIC struct {
	nic.Device
	switchedOff []nic.Offload // by us, for --mirror; they are restored when we let go of the NIC
	begun       bool          // begin has dealt with it
	losses      nic.Losses    // the latest reading of its counters
	hasReading  bool          // losses is set
	log         throttle.Log
}

// nicTracker looks after the offloads and the losses of the devices of all ports. A device may
// serve several ports. The goroutine that watches the links owns the tracker.
type nicTracker struct {
	xdp    bool          // capture is by eBPF
	mirror bool          // harmful offloads may be switched off
	all    []*trackedNIC // each comes before the devices on top of it
	lost   nic.Account   // by all NICs while they were captured, including those that have left
}

// find returns the NIC with the given kernel index, or nil.
func (t *nicTracker) find(index int) *trackedNIC {
	for _, n := range t.all {
		if n.Index == index {
			return n
		}
	}
	return nil
}

// adopt starts to track the devices that are new and, with --mirror, switches their harmful
// offloads off. It goes from the bottom up, since switching LRO off on a bond does so on its
// members too.
func (t *nicTracker) adopt(devices []nic.Device) error {
	for _, d := range slices.Backward(devices) {
		if n := t.find(d.Index); n != nil {
			n.LinkAttrs = d.LinkAttrs // it may have a new name
			continue
		}
		fresh := &trackedNIC{Device: d}
		if t.mirror {
			harmful, err := d.Harmful(t.xdp)
			if err == nil {
				fresh.switchedOff, err = nic.Switch(d.Name, harmful, false)
			}
			if err != nil {
				return err
			}
		}
		t.all = append(t.all, fresh)
	}
	return nil
}

// begin is called once frames are captured from the new NICs. It warns of their harmful offloads,
// and takes the first reading of their counters, so that earlier losses do not count for this run.
func (t *nicTracker) begin() {
	for _, n := range t.all {
		if n.begun {
			continue
		}
		harmful, err := n.Harmful(t.xdp)
		if err != nil {
			slog.Warn("offloads may distort the counts", "interface", n.Name, "error", err)
		}
		for _, o := range harmful {
			slog.Warn(o.Harm, "interface", n.Name, "remedy", o.Remedy(n.Name))
		}
		t.count(n)
		n.begun = true
	}
}

// keep stops tracking the NICs that are not wanted, after counting their last losses and restoring
// their offloads.
func (t *nicTracker) keep(wanted func(index int) bool) {
	for _, n := range slices.Backward(t.all) {
		if !wanted(n.Index) {
			t.count(n)
			n.restoreOffloads()
		}
	}
	t.all = slices.DeleteFunc(t.all, func(n *trackedNIC) bool { return !wanted(n.Index) })
}

// restoreOffloads undoes what adopt switched off, from the top down.
func (t *nicTracker) restoreOffloads() {
	for _, n := range slices.Backward(t.all) {
		n.restoreOffloads()
	}
}

func (n *trackedNIC) restoreOffloads() {
	if len(n.switchedOff) == 0 {
		return
	}
	// The link may have been renamed, or may be gone.
	if link, err := netlink.LinkByIndex(n.Index); err == nil {
		if _, err := nic.Switch(link.Attrs().Name, n.switchedOff, true); err != nil {
			slog.Warn("offloads are left off", "interface", n.Name, "error", err)
		}
	}
}

// countAll reads every NIC's counters, and returns all that NICs have lost while they were
// captured.
func (t *nicTracker) countAll() nic.Account {
	for _, n := range t.all {
		t.count(n)
	}
	return t.lost
}

// count adds a NIC's losses since its last reading to the total, and warns of them.
func (t *nicTracker) count(n *trackedNIC) {
	now, err := n.Losses()
	if err != nil {
		if _, missing := netlink.LinkByIndex(n.Index); missing == nil { // a NIC that is gone is no failure
			t.lost.Unread++
			n.log.Warn("the card's losses are unknown", slog.String("interface", n.Name), throttle.Error(err))
		}
		return
	}
	if lost := now.Since(n.losses); n.hasReading && lost.Total() > 0 {
		t.lost.Losses.Add(lost)
		commonest := nic.Loss(slices.Index(lost[:], slices.Max(lost[:])))
		n.log.Warn("the card is discarding frames",
			slog.String("interface", n.Name), slog.Uint64("frames", lost.Total()),
			slog.String("reason", commonest.String()), slog.String("remedy", commonest.Remedy(n.Name)))
	}
	n.losses, n.hasReading = now, true
}
