package capture

import (
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/testenv"
)

func TestALinkThatLosesItsCarrierIsOneGap(t *testing.T) {
	log := Log(t)
	port := Port{Name: "mirror"}
	l := &Live{cfg: LiveConfig{Ports: []Port{port}}, ports: []portState{{Port: port, kernel: 7, wasRunning: true}}}
	const running = unix.IFF_UP | unix.IFF_LOWER_UP
	for _, step := range []struct {
		what         string
		link         netlink.LinkAttrs
		relevant, up bool
		gaps         uint64
	}{
		{"another link goes down", netlink.LinkAttrs{Index: 8}, false, true, 0},
		{"another link takes the name", netlink.LinkAttrs{Index: 8, Name: "mirror"}, true, true, 0},
		{"the link stays up", netlink.LinkAttrs{Index: 7, RawFlags: running}, true, true, 0},
		{"it loses its carrier", netlink.LinkAttrs{Index: 7, RawFlags: unix.IFF_UP}, true, false, 1},
		{"it returns, but capture has not resumed", netlink.LinkAttrs{Index: 7, RawFlags: running}, true, false, 1},
		{"it goes down again", netlink.LinkAttrs{Index: 7}, true, false, 1},
	} {
		relevant := l.handleEvent(&netlink.LinkUpdate{Link: &netlink.Device{LinkAttrs: step.link}})
		Equal(t, step.what+": concerns a port", relevant, step.relevant)
		Equal(t, step.what+": up", l.Links()["mirror"], step.up)
		Equal(t, step.what+": gaps", l.gaps.Load(), step.gaps)
	}
	Equal(t, "warnings", strings.Count(log.String(), "capture interrupted"), 1)
}
