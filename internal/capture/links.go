package capture

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/internal/nic"
)

// recheck is how often links are looked at in case an event was lost.
const recheck = time.Second

// portState is a port and the link that stands for it now.
type portState struct {
	Port
	kernel, former uint32      // the link's index, and that of the link before
	lostAt         time.Time   // zero while frames can arrive
	down           atomic.Bool // lostAt is set; for other goroutines
	gone           bool        // the link was deleted; a new one may get the same index
	wasRunning     bool        // by the events so far, which lag behind the link
	complaint      string      // why it was last found unusable
	switchedOff    []nic.Offload
}

// attach starts to capture on the link that has port i's name.
func (l *Live) attach(i int, link *netlink.LinkAttrs) error {
	p := &l.ports[i]
	promiscuous := unix.PacketMreq{Ifindex: int32(link.Index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(l.holder, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &promiscuous); err != nil {
		return os.NewSyscallError("enter promiscuous mode", err)
	}
	harmful := nic.Harmful(link.Name, l.cfg.EBPF)
	if l.cfg.Mirror {
		var err error
		if p.switchedOff, err = nic.Switch(link.Name, harmful, false); err != nil {
			return err
		}
		harmful = nic.Harmful(link.Name, l.cfg.EBPF)
	}
	kernel, former := p.kernel, p.former
	p.kernel, p.former = uint32(link.Index), p.kernel
	l.publish()
	if err := l.backEnd.attach(i, link); err != nil {
		p.restoreOffloads()
		p.kernel, p.former = kernel, former
		return err
	}
	for _, o := range harmful {
		slog.Warn(o.Harm, "interface", link.Name, "remedy", o.Remedy(link.Name))
	}
	return nil
}

// publish tells the workers the ports' indexes: the former ones, which frames
// in the rings may still carry, and then the present ones.
func (l *Live) publish() {
	var former, present []alias
	for i := range l.ports {
		p := &l.ports[i]
		under := func(kernel uint32) alias { return alias{kernel, Port{p.Name, cmp.Or(p.Index, kernel), p.Outbound}} }
		former, present = append(former, under(p.former)), append(present, under(p.kernel))
	}
	aliases := slices.Concat(former, present)
	l.aliases.Store(&aliases)
}

func (p *portState) restoreOffloads() {
	if len(p.switchedOff) == 0 {
		return
	}
	// The link may have been renamed, or may be gone.
	if link, err := netlink.LinkByIndex(int(p.kernel)); err == nil {
		if _, err := nic.Switch(link.Attrs().Name, p.switchedOff, true); err != nil {
			slog.Warn("offloads are left off", "interface", p.Name, "error", err)
		}
	}
	p.switchedOff = nil
}

// watch follows the links until capture stops.
func (l *Live) watch() {
	events := make(chan netlink.LinkUpdate, 64)
	if err := netlink.LinkSubscribe(events, l.done); err != nil {
		slog.Warn("no link events: links are checked once a second", "error", err)
	}
	for i := range l.ports {
		l.ports[i].wasRunning = true
	}
	ticker := time.NewTicker(recheck)
	defer ticker.Stop()
	for check := true; ; {
		for i := 0; check && i < len(l.ports); i++ {
			l.reconcile(i)
		}
		select {
		case <-l.done:
			return
		case <-ticker.C:
			check = true
		case event, open := <-events:
			if !open {
				events = nil
			}
			check = open && l.note(&event)
		}
	}
}

// note reports whether an event concerns a port. It records a loss at once,
// since the link may be back before anybody looks.
func (l *Live) note(event *netlink.LinkUpdate) (ours bool) {
	for i := range l.ports {
		p, link := &l.ports[i], event.Attrs()
		if uint32(link.Index) == p.kernel && event.Family == unix.AF_UNSPEC {
			if p.wasRunning && !isRunning(link) {
				l.lose(p, errDown)
			}
			p.wasRunning, p.gone = isRunning(link), p.gone || event.Header.Type == unix.RTM_DELLINK
		}
		ours = ours || uint32(link.Index) == p.kernel || link.Name == p.Name
	}
	return ours
}

var errDown = errors.New("the link is down")

func isRunning(link *netlink.LinkAttrs) bool {
	const running = unix.IFF_UP | unix.IFF_LOWER_UP
	return link.RawFlags&running == running
}

// reconcile brings the capture of port i in line with its link.
func (l *Live) reconcile(i int) {
	p := &l.ports[i]
	link, err := FindLink(p.Name)
	if err == nil && (uint32(link.Index) != p.kernel || p.gone) {
		if p.wasRunning = false; p.lostAt.IsZero() {
			l.lose(p, errors.New("the interface was replaced"))
		}
		p.restoreOffloads()
		err = l.attach(i, link)
	}
	p.gone = p.gone && err != nil || errors.Is(err, errNoLink)
	if err == nil && !isRunning(link) {
		err = errDown
	}
	if err != nil {
		l.lose(p, err)
	} else if !p.lostAt.IsZero() {
		slog.Info("capture resumed", "interface", p.Name, "gap", time.Since(p.lostAt).Round(time.Millisecond))
		p.lostAt, p.complaint = time.Time{}, ""
		p.down.Store(false)
	}
}

func (l *Live) lose(p *portState, cause error) {
	if p.lostAt.IsZero() {
		p.lostAt = time.Now()
		p.down.Store(true)
		l.gaps.Add(1)
	}
	if complaint := fmt.Sprint(cause); complaint != p.complaint {
		slog.Warn("capture interrupted", "interface", p.Name, "cause", cause)
		p.complaint = complaint
	}
}
