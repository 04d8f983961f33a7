package nic

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// atDepth calls f under depth stack frames of about a hundred bytes each.
//
//go:noinline
func atDepth(depth int, f func()) byte {
	var padding [64]byte
	if depth == 0 {
		f()
		return 0
	}
	padding[depth%64] = atDepth(depth-1, f)
	return padding[0]
}

// Go moves a stack when it grows, and the kernel must not answer into the old one.
func TestOffloadsAreFoundAtAnyDepthOfTheStack(t *testing.T) {
	host := Host(t)
	Must(t, host.Connect(Host(t), "eth1"))
	link, err := host.LinkByName("eth1")
	Must(t, err)
	for depth := range 320 {
		Must(t, host.Do(func() error {
			var harmful []Offload
			atDepth(depth, func() { harmful, err = Device{link.Attrs(), Receiver}.Harmful(true) })
			Equal(t, fmt.Sprint("offloads at depth ", depth), len(harmful), 2)
			return err
		}))
	}
}

func TestADeviceReadsAsInEthtool(t *testing.T) {
	Tools(t, "ethtool")
	host := Host(t)
	Must(t, host.Connect(Host(t), "eth1"))
	Must(t, host.Do(func() error {
		shows := func(flag, text string) {
			out, err := exec.Command("ethtool", flag, "eth1").Output()
			if err != nil || !strings.Contains(strings.Join(strings.Fields(string(out)), " "), text) {
				t.Errorf("ethtool %s doesn't show %q: %v\n%s", flag, text, err, out)
			}
		}
		driver, version, driverErr := readDriver("eth1")
		shows("-i", fmt.Sprintf("driver: %s version: %s ", driver, version))
		counters, countersErr := readCounters("eth1")
		shows("-S", fmt.Sprint("peer_ifindex: ", counters["peer_ifindex"], " "))
		_, receiving, queuesErr := readQueues("eth1")
		shows("-l", fmt.Sprint("Current hardware settings: RX: ", receiving, " "))
		_, switchErr := Switch("eth1", offloads[:1], true)
		shows("-k", "generic-receive-offload: on")
		return errors.Join(driverErr, countersErr, queuesErr, switchErr)
	}))
}
