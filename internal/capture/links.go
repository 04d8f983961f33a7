package capture

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/internal/capture/nic"
)

// recheck is how often the NICs' counters are read, and how often links are checked in case an
// event was lost.
const recheck = time.Second

// portState is a port and the link that has its name now.
type portState struct {
	Port
	kernel  uint32       // the kernel's index of the attached link
	devices []nic.Device // the link, and then the devices under it
	// indexes holds the kernel indexes that the port's frames carry: the link's, and then those
	// of a bond's members.
	indexes []int
	// former is what indexes was before a device last left. Frames in the rings may still carry these.
	former      []int
	lostAt      time.Time   // when the current gap began; zero while frames can arrive
	down        atomic.Bool // whether lostAt is set; the only field that other goroutines read
	gone        bool        // the link was deleted; a new one may get the same index
	wasRunning  bool        // according to the events so far, which lag behind the link
	loggedCause string      // of the current gap, so that each cause is logged once
}

// watch reconciles the ports with their links at each relevant event and at each recheck, until
// capture stops.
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
			l.countNICDrops()
			check = true
		case event, open := <-events:
			if !open {
				events = nil
			}
			check = open && l.handleEvent(&event)
		}
	}
}

// handleEvent reports whether a link event concerns any port. If a port's link has gone down, it
// records the gap at once, since the link may be back up before reconcile looks at it.
func (l *Live) handleEvent(event *netlink.LinkUpdate) (relevant bool) {
	for i := range l.ports {
		p, link := &l.ports[i], event.Attrs()
		if uint32(link.Index) == p.kernel && event.Family == unix.AF_UNSPEC {
			if p.wasRunning && !isRunning(link) {
				l.interrupt(p, errDown)
			}
			p.wasRunning = isRunning(link)
			if event.Header.Type == unix.RTM_DELLINK {
				l.release(i)
			}
		}
		relevant = relevant || uint32(link.Index) == p.kernel || link.Name == p.Name
	}
	return relevant || l.uses(int(event.Index)) || l.uses(event.Attrs().MasterIndex)
}

var errDown = errors.New("the link is down")

func isRunning(link *netlink.LinkAttrs) bool {
	const running = unix.IFF_UP | unix.IFF_LOWER_UP
	return link.RawFlags&running == running
}

// reconcile brings the capture of port i in line with its link, and begins or ends a gap
// accordingly.
func (l *Live) reconcile(i int) {
	p := &l.ports[i]
	devices, err := findDevices(p.Name)
	switch {
	case errors.Is(err, errNoLink):
		l.release(i)
	case err != nil:
	case uint32(devices[0].Index) != p.kernel || p.gone:
		p.wasRunning = false
		if p.lostAt.IsZero() {
			l.interrupt(p, errors.New("the interface was replaced"))
		}
		err = l.attach(i, devices)
	default:
		err = l.follow(i, devices)
	}
	if err == nil && !isRunning(devices[0].LinkAttrs) {
		err = errDown
	}
	if err != nil {
		l.interrupt(p, err)
	} else if !p.lostAt.IsZero() {
		slog.Info("capture resumed", "interface", p.Name, "gap", time.Since(p.lostAt).Round(time.Millisecond))
		p.lostAt = time.Time{}
		p.loggedCause = ""
		p.down.Store(false)
	}
}

// interrupt begins a gap in a port's capture, unless one is under way, and logs the cause if it is
// new.
func (l *Live) interrupt(p *portState, cause error) {
	if p.lostAt.IsZero() {
		p.lostAt = time.Now()
		p.down.Store(true)
		l.gaps.Add(1)
	}
	if text := fmt.Sprint(cause); text != p.loggedCause {
		slog.Warn("capture interrupted", "interface", p.Name, "cause", cause)
		p.loggedCause = text
	}
}
