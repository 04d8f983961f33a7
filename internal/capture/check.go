package capture

import (
	"strings"

	"golang.org/x/sys/unix"

	"flowprobe/internal/nic"
)

// CheckHost tries what capture needs from the kernel, without attaching to any
// interface.
func CheckHost(useEBPF bool) (f nic.Findings) {
	f.Add("kernel", "Linux "+nic.Kernel(), useEBPF && !nic.KernelAtLeast(6, 6), nic.Warning,
		"before Linux 6.6, eBPF capture misses what this host sends: upgrade, or use --capture afpacket")
	f.Add("privileges", "CAP_NET_RAW", !nic.Capable(unix.CAP_NET_RAW), nic.Problem, "it is missing: run as root or grant it")
	f.Add("privileges", "CAP_NET_ADMIN", !nic.Capable(unix.CAP_NET_ADMIN), nic.Warning, "it is missing, and --mirror needs it: run as root or grant it")

	try := func(topic string, level nic.Level, open func(*LiveConfig) (backEnd, error), workers int) {
		// With one port and one worker, a socket is not bound until it is attached.
		b, err := open(&LiveConfig{Ports: make([]Port, 1), Workers: workers, RingSize: MinRingSize})
		if err == nil {
			b.close()
			f.Add(topic, "available", false, level, "")
			return
		}
		state, remedy := err.Error(), "use a kernel that has it"
		if at := strings.LastIndex(state, " ("); at >= 0 {
			state, remedy = state[:at], strings.Trim(state[at:], " ()")
		}
		f.Add(topic, state, true, level, remedy)
	}
	if useEBPF {
		try("eBPF", nic.Problem, openEBPF, 2)
		return f
	}
	try("AF_PACKET", nic.Problem, openAFPacket, 1)
	try("steering", nic.Warning, func(cfg *LiveConfig) (backEnd, error) {
		program, err := loadFanout(cfg)
		if err == nil {
			err = program.Close()
		}
		return &afPacket{}, err
	}, 2)
	return f
}
