package capture

import (
	"cmp"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"flowprobe/internal/capture/nic"
)

// attach starts to capture on the link that has port i's name, which is the
// first of the devices.
func (l *Live) attach(i int, devices []nic.Device) error {
	p, link := &l.ports[i], devices[0].LinkAttrs
	before := p.kernel
	p.kernel = uint32(link.Index)
	err := l.prepare(p, devices)
	if err == nil {
		err = l.backEnd.attach(i, link)
	}
	if err != nil {
		p.kernel = before // so that the next look tries again
		return err
	}
	p.gone = false
	return l.receive(i, devices)
}

// follow keeps up with the devices under a link that is captured already.
func (l *Live) follow(i int, devices []nic.Device) error {
	if err := l.prepare(&l.ports[i], devices); err != nil {
		return err
	}
	return l.receive(i, devices)
}

// release lets go of a link that is gone, and of what lay under it.
func (l *Live) release(i int) {
	l.ports[i].gone = true
	_ = l.backEnd.receiveOn(i, nil) // only attaching can fail
	l.setDevices(&l.ports[i], nil)
}

// prepare readies a port's devices, and names them to the workers, before any
// frame comes from them.
func (l *Live) prepare(p *portState, devices []nic.Device) error {
	for _, d := range devices {
		// A bond leaves its standby members out when it goes promiscuous.
		if isNew := d.Role != nic.Below && !slices.Contains(p.indexes, d.Index); isNew {
			if err := l.setPromiscuous(d.Index, unix.PACKET_ADD_MEMBERSHIP); err != nil {
				return os.NewSyscallError("enter promiscuous mode", err)
			}
		}
	}
	l.setDevices(p, devices)
	return l.cards.adopt(devices)
}

func (l *Live) setPromiscuous(index, option int) error {
	return unix.SetsockoptPacketMreq(l.holder, unix.SOL_PACKET, option, &unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC})
}

func (l *Live) receive(i int, devices []nic.Device) error {
	if err := l.backEnd.receiveOn(i, nic.Receivers(devices)); err != nil {
		return err
	}
	l.cards.begin()
	return nil
}

func (l *Live) setDevices(p *portState, devices []nic.Device) {
	var indexes []int
	for _, d := range devices {
		if d.Role != nic.Below {
			indexes = append(indexes, d.Index)
		}
	}
	for _, index := range p.indexes {
		if !slices.Contains(indexes, index) {
			_ = l.setPromiscuous(index, unix.PACKET_DROP_MEMBERSHIP) // it may be gone
			p.former = p.indexes
		}
	}
	p.devices, p.indexes = devices, indexes
	l.publish()
	l.cards.keep(l.uses)
}

// uses reports whether a device is a port's link, or lies under one.
func (l *Live) uses(index int) bool {
	for i := range l.ports {
		if slices.ContainsFunc(l.ports[i].devices, func(d nic.Device) bool { return d.Index == index }) {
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
		for _, index := range p.indexes {
			under = append(under, as(index, p.indexes[0]))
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
