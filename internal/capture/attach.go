package capture

import (
	"cmp"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"flowprobe/internal/capture/nic"
)

// attach starts to capture on a new link for port i. devices holds that link, and then the devices
// under it.
func (l *Live) attach(i int, devices []nic.Device) error {
	p, link := &l.ports[i], devices[0].LinkAttrs
	before := p.kernel
	p.kernel = uint32(link.Index)
	err := l.prepare(p, devices)
	if err == nil {
		err = l.backEnd.attach(i, link)
	}
	if err != nil {
		p.kernel = before // so that the next reconcile tries again
		return err
	}
	p.gone = false
	return l.receive(i, devices)
}

// follow keeps up with changes among the devices under port i's link, which is already attached.
func (l *Live) follow(i int, devices []nic.Device) error {
	if err := l.prepare(&l.ports[i], devices); err != nil {
		return err
	}
	return l.receive(i, devices)
}

// release marks port i's link as gone, and lets go of it and of the devices under it.
func (l *Live) release(i int) {
	l.ports[i].gone = true
	_ = l.backEnd.receiveOn(i, nil) // only attaching can fail
	l.setDevices(&l.ports[i], nil)
}

// prepare makes a port's new devices promiscuous, tells the workers their indexes, and starts to
// track them as NICs. It comes before the back end is attached, so that no frame arrives
// unexpected.
func (l *Live) prepare(p *portState, devices []nic.Device) error {
	for _, d := range devices {
		// Members are included, since a promiscuous bond leaves its standby members as they are.
		if isNew := d.Role != nic.Below && !slices.Contains(p.indexes, d.Index); isNew {
			if err := l.setPromiscuous(d.Index, unix.PACKET_ADD_MEMBERSHIP); err != nil {
				return os.NewSyscallError("enter promiscuous mode", err)
			}
		}
	}
	l.setDevices(p, devices)
	return l.nics.adopt(devices)
}

// setPromiscuous adds or drops our request for promiscuous mode, as option says.
func (l *Live) setPromiscuous(index, option int) error {
	request := unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC}
	return unix.SetsockoptPacketMreq(l.promiscuousFD, unix.SOL_PACKET, option, &request)
}

// receive has the back end capture the inbound frames of port i's devices, and starts to count the
// losses of new NICs.
func (l *Live) receive(i int, devices []nic.Device) error {
	if err := l.backEnd.receiveOn(i, nic.Receivers(devices)); err != nil {
		return err
	}
	l.nics.begin()
	return nil
}

// setDevices records a port's devices and publishes their indexes. Devices that have left the port
// lose promiscuous mode and, unless another port uses them, get their offloads back.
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
	l.nics.keep(l.uses)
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

// publish gives the workers a new list of aliases. Where two aliases have the same kernel index,
// the later wins, so the list ends with the ports' current links, in the order of the ports.
func (l *Live) publish() {
	var former, under, present []alias
	for i := range l.ports {
		p := &l.ports[i]
		// Unless the user chose an index, records give that of the port's link.
		as := func(kernel, link int) alias {
			port := Port{Name: p.Name, Index: cmp.Or(p.Index, uint32(link)), Outbound: p.Outbound}
			return alias{kernel: uint32(kernel), Port: port}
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

// countNICDrops reads the NICs' counters, and publishes the total for Source.Status.
func (l *Live) countNICDrops() {
	lost := l.nics.countAll()
	l.nicDrops.Store(&lost)
}
