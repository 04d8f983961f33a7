package capture

import (
	"cmp"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"flowprobe/internal/nic"
)

// attach starts to capture on the link that has port i's name, which is the
// first of the devices.
func (l *Live) attach(i int, devices []nic.Device) error {
	p, link := &l.ports[i], devices[0].LinkAttrs
	promiscuous := unix.PacketMreq{Ifindex: int32(link.Index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(l.holder, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &promiscuous); err != nil {
		return os.NewSyscallError("enter promiscuous mode", err)
	}
	before := p.kernel
	p.kernel = uint32(link.Index)
	err := l.use(i, devices, func() error { return l.backEnd.attach(i, link) })
	if err != nil {
		p.kernel = before // so that the next look tries again
	}
	return err
}

// use makes these the devices of port i. They are readied, and named to the
// workers, before start lets frames in.
func (l *Live) use(i int, devices []nic.Device, start func() error) error {
	l.setDevices(&l.ports[i], devices)
	if err := l.cards.adopt(devices); err != nil {
		return err
	}
	if err := start(); err != nil {
		return err
	}
	if err := l.backEnd.receiveOn(i, nic.Receivers(devices)); err != nil {
		return err
	}
	l.cards.begin()
	return nil
}

func (l *Live) setDevices(p *portState, devices []nic.Device) {
	indexes := make([]int, len(devices))
	for i, d := range devices {
		indexes[i] = d.Index
	}
	if len(p.devices) > 0 && !slices.Equal(indexes, p.devices) {
		p.former = p.devices
	}
	p.devices = indexes
	l.publish()
	l.cards.keep(l.uses)
}

// uses reports whether a device is a port's link, or lies under one.
func (l *Live) uses(index int) bool {
	for i := range l.ports {
		if slices.Contains(l.ports[i].devices, index) {
			return true
		}
	}
	return false
}

// publish tells the workers the ports' indexes. Later ones win, so the links
// that stand for the ports now come last.
func (l *Live) publish() {
	var former, under, present []alias
	for i := range l.ports {
		p := &l.ports[i]
		as := func(kernel, link int) alias {
			return alias{uint32(kernel), Port{p.Name, cmp.Or(p.Index, uint32(link)), p.Outbound}}
		}
		for _, index := range p.former {
			former = append(former, as(index, p.former[0]))
		}
		for _, index := range p.devices {
			under = append(under, as(index, p.devices[0]))
		}
		present = append(present, as(int(p.kernel), int(p.kernel)))
	}
	aliases := slices.Concat(former, under, present)
	l.aliases.Store(&aliases)
}

func (l *Live) countCardDrops() {
	lost := l.cards.countAll()
	l.cardDrops.Store(&lost)
}
