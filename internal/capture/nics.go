package capture

import (
	"log/slog"
	"slices"

	"github.com/vishvananda/netlink"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/host/throttle"
)

// card is a device that frames pass on their way to a port.
type card struct {
	nic.Device
	switchedOff []nic.Offload
	begun       bool
	losses      nic.Losses // by its counters, when they were last read
	counting    bool       // there is such a reading
	log         throttle.Log
}

// cards looks after the offloads and the losses of all such devices. One may
// serve several ports. The goroutine that watches the links owns it.
type cards struct {
	xdp, mirror bool
	all         []*card // each before those above it
	lost        nic.Account
}

func (c *cards) find(index int) *card {
	for _, known := range c.all {
		if known.Index == index {
			return known
		}
	}
	return nil
}

// adopt takes up the devices that are new. It goes from the bottom up, since
// switching LRO off on a bond does so on its members too.
func (c *cards) adopt(devices []nic.Device) error {
	for _, d := range slices.Backward(devices) {
		if known := c.find(d.Index); known != nil {
			known.LinkAttrs = d.LinkAttrs // it may have a new name
			continue
		}
		fresh := &card{Device: d}
		if c.mirror {
			harmful, err := d.Harmful(c.xdp)
			if err == nil {
				fresh.switchedOff, err = nic.Switch(d.Name, harmful, false)
			}
			if err != nil {
				return err
			}
		}
		c.all = append(c.all, fresh)
	}
	return nil
}

// begin is called once frames are captured from the new cards. What they lost
// before is not the run's.
func (c *cards) begin() {
	for _, known := range c.all {
		if known.begun {
			continue
		}
		harmful, err := known.Harmful(c.xdp)
		if err != nil {
			slog.Warn("offloads may distort the counts", "interface", known.Name, "error", err)
		}
		for _, o := range harmful {
			slog.Warn(o.Harm, "interface", known.Name, "remedy", o.Remedy(known.Name))
		}
		c.count(known)
		known.begun = true
	}
}

// keep lets go of the cards that are not wanted.
func (c *cards) keep(wanted func(index int) bool) {
	for _, known := range slices.Backward(c.all) {
		if !wanted(known.Index) {
			c.count(known)
			known.restoreOffloads()
		}
	}
	c.all = slices.DeleteFunc(c.all, func(known *card) bool { return !wanted(known.Index) })
}

func (c *cards) restoreOffloads() {
	for _, known := range slices.Backward(c.all) {
		known.restoreOffloads()
	}
}

func (c *card) restoreOffloads() {
	if len(c.switchedOff) == 0 {
		return
	}
	// The link may have been renamed, or may be gone.
	if link, err := netlink.LinkByIndex(c.Index); err == nil {
		if _, err := nic.Switch(link.Attrs().Name, c.switchedOff, true); err != nil {
			slog.Warn("offloads are left off", "interface", c.Name, "error", err)
		}
	}
}

// countAll returns what the cards have lost while they were captured.
func (c *cards) countAll() nic.Account {
	for _, known := range c.all {
		c.count(known)
	}
	return c.lost
}

func (c *cards) count(known *card) {
	now, err := known.Losses()
	if err != nil {
		if _, missing := netlink.LinkByIndex(known.Index); missing == nil {
			c.lost.Unread++
			known.log.Warn("the card's losses are unknown", slog.String("interface", known.Name), throttle.Error(err))
		}
		return
	}
	if lost := now.Since(known.losses); known.counting && lost.Total() > 0 {
		c.lost.Losses.Add(lost)
		reason := nic.Loss(slices.Index(lost[:], slices.Max(lost[:])))
		known.log.Warn("the card is discarding frames", slog.String("interface", known.Name), slog.Uint64("frames", lost.Total()),
			slog.String("reason", reason.String()), slog.String("remedy", reason.Remedy(known.Name)))
	}
	known.losses, known.counting = now, true
}
