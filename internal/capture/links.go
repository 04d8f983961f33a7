package capture

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"flowprobe/internal/capture/nic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// recheck is how often the cards' counters are read, and links are looked at in
// case an event was lost.
const recheck = time.Second

// portState is a port and the link that stands for it now.
type portState struct {
	Port
	kernel  uint32       // the link's index
	devices []nic.Device // the link, and those under it
	// The indexes that its frames carry: the link's and a bond's members'. Those
	// in the rings may be from before one of them left.
	indexes, former []int
	lostAt          time.Time   // zero while frames can arrive
	down            atomic.Bool // lostAt is set; for other goroutines
	gone            bool        // the link was deleted; a new one may get the same index
	wasRunning      bool        // by the events so far, which lag behind the link
	complaint       string      // why it was last found unusable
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
			l.countCardDrops()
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
			p.wasRunning = isRunning(link)
			if event.Header.Type == unix.RTM_DELLINK {
				l.release(i)
			}
		}
		ours = ours || uint32(link.Index) == p.kernel || link.Name == p.Name
	}
	return ours || l.uses(int(event.Index)) || l.uses(event.Attrs().MasterIndex)
}

var errDown = errors.New("the link is down")

func isRunning(link *netlink.LinkAttrs) bool {
	const running = unix.IFF_UP | unix.IFF_LOWER_UP
	return link.RawFlags&running == running
}

// reconcile brings the capture of port i in line with its link.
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
			l.lose(p, errors.New("the interface was replaced"))
		}
		err = l.attach(i, devices)
	default:
		err = l.follow(i, devices)
	}
	if err == nil && !isRunning(devices[0].LinkAttrs) {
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
