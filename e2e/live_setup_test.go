package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/rlimit"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"flowprobe/bpf"
	"flowprobe/internal/capture/nic"
	. "flowprobe/internal/lab/flowtest"
	"flowprobe/internal/lab/netlab"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestTheXDPHookIsNeverTakenAndNeverKept(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.method = "ebpf"
	l.port("eth1")
	first := l.run("-i", "eth1", "-w", temp(t, "f"))
	owner := l.link("eth1").Xdp.ProgId
	second := command(t, probe, "run", "-i", "eth1", "--capture", "ebpf", "--ring-size", "1MB", "-w", temp(t, "f"))
	second.start(l.host).wait(1).says("another program is on its XDP hook: a probe's")
	Equal(t, "lines", strings.Count(second.err.String(), "\n"), 1)
	command(t, probe, "check", "-i", "eth1", "--capture", "ebpf").start(l.host).wait(0).
		says("a running probe captures here")
	Equal(t, "program on the hook", l.link("eth1").Xdp.ProgId, owner)
	hooks := 1
	if bpf.Probe().TCX {
		hooks++
	}
	hooked := func() (n int) {
		Must(t, l.host.Do(func() error {
			if hooks == 1 {
				return nil
			}
			egress := link.QueryOptions{Target: l.link("eth1").Index, Attach: ebpf.AttachTCXEgress}
			tc, err := link.QueryPrograms(egress)
			if err == nil {
				n = len(tc.Programs)
			}
			return err
		}))
		return n + int(min(l.link("eth1").Xdp.ProgId, 1))
	}
	Equal(t, "programs while running", hooked(), hooks)
	Must(t, first.Process.Kill())
	Eventually(t, "none is left after kill -9", func() bool { return hooked() == 0 })
}

func TestMirrorSwitchesOffloadsAndDropsFrames(t *testing.T) {
	t.Parallel()
	eachMethod(t, func(t *testing.T, l *lab) {
		wire := l.port("eth1")
		l.ethtool("-K", "eth1", "gro", "on")
		flag, feature := "gro", "generic-receive-offload"
		if l.method == "ebpf" {
			flag, feature = "rxvlan", "rx-vlan-offload"
		}
		remedy := "ethtool -K eth1 " + flag + " off"
		_, p := l.capture(func(*process) {}, "-i", "eth1")
		p.says(remedy)
		command(t, probe, "check", "-i", "eth1", "--capture", l.method).start(l.host).wait(0).
			says(remedy, "veth", "available")

		behind := temp(t, "behind.ipfix")
		observer := l.run("-i", "eth1", "-w", behind, "--capture", "afpacket")
		records, p := l.capture(func(*process) {
			Contains(t, l.ethtool("-k", "eth1"), "\n"+feature+": off")
			l.deliver(wire, Ether(To4, UDP(1, 2)))
		}, "-i", "eth1", "--mirror")
		Equal(t, "flows", len(records), 1)
		Equal(t, "warnings", strings.Count(p.err.String(), "ethtool -K"), 0)
		Contains(t, l.ethtool("-k", "eth1"), "\n"+feature+": on")
		// Only an XDP program can drop a frame before the host sees it.
		want := map[string]int{"afpacket": 1, "ebpf": 0}[l.method]
		Equal(t, "frames that reached the host", observer.stop().figure("received"), want)
	})
}

func TestMissingCapabilitiesAreNamed(t *testing.T) {
	t.Parallel()
	l, flows := newLab(t), filepath.Join(publicDir(t), "flows.ipfix")
	l.port("eth1")
	for _, flags := range []string{"--capture ebpf", "--workers 2"} {
		args := append(strings.Fields(flags), "run", "-i", "eth1", "-w", flows, "--no-sign")
		p := command(t, probe, args...).asNobody()
		p.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_NET_RAW}
		p.start(l.host).wait(1).says("grant CAP_BPF")
		Equal(t, "lines", strings.Count(p.err.String(), "\n"), 1)
	}
	Must(t, l.host.LinkSetDown(netlab.Named("eth1")))
	command(t, probe, "check", "-i", "eth1").asNobody().start(l.host).wait(1).
		says("CAP_NET_RAW", "run as root", "ip link set eth1 up")
}

// privileges returns a line with the user ids and capabilities of a process, or several lines if its threads differ.
func privileges(t *testing.T, p *process) string {
	relevant := regexp.MustCompile(`(?m)^(Uid|CapPrm|CapAmb|NoNewPrivs):.*`)
	var all []string
	for _, status := range Glob(t, fmt.Sprint("/proc/", p.Process.Pid, "/task"), "*/status") {
		lines := relevant.FindAllString(string(Read(t, status)), -1)
		all = append(all, singleSpaced(strings.Join(lines, " ")))
	}
	return strings.Join(slices.Compact(all), "\n")
}

func TestPrivilegesAreDroppedAndLinksStillRecover(t *testing.T) {
	t.Parallel()
	if os.Getenv("PROBE_TEST_RACE") != "" {
		t.Skip("the race detector's cgo keeps capabilities from being changed on all threads")
	}
	for _, start := range []string{"as root", "with capabilities", "as root with --mirror"} {
		eachMethod(t, func(t *testing.T, l *lab) {
			l.port("eth1")
			state := publicDir(t)
			dir := filepath.Join(state, "flows")
			p := command(t, probe, "run", "-i", "eth1", "--capture", l.method, "--workers", "2", "--ring-size", "1MB",
				"--user", "nobody", "--out-dir", dir)
			p.Env = []string{"STATE_DIRECTORY=" + state}
			kept := 0 // the capabilities that the probe still needs
			switch start {
			case "with capabilities":
				p.asNobody().SysProcAttr.AmbientCaps = []uintptr{
					unix.CAP_NET_RAW, unix.CAP_NET_ADMIN, unix.CAP_BPF, unix.CAP_PERFMON,
				}
			case "as root with --mirror":
				p.Args = append(p.Args, "--mirror")
				kept = 1 << unix.CAP_NET_ADMIN
			}
			// Before 5.19, Debian's kernels demand CAP_BPF for every BPF call.
			if l.method == "ebpf" && !nic.KernelAtLeast(5, 19) {
				kept |= 1 << unix.CAP_BPF
			}
			p.start(l.host).await("capturing")
			want := fmt.Sprintf("Uid: 65534 65534 65534 65534 CapPrm: %016x CapAmb: %016x NoNewPrivs: 1", kept, 0)
			Equal(t, start, privileges(t, p), want)
			Must(t, l.host.LinkDel(netlab.Named("eth1")))
			wire := l.port("eth1")
			p.await("capture resumed")
			Must(t, wire.Send(Ether(To4, UDP(1, 2))))
			p.stop().says("1 received = 1 metered")
			run(t, probe, "verify", "--ca", filepath.Join(state, "probe.crt"), dir)
		})
	}
}

func TestAnotherOwnersXDPProgramIsAProblem(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.port("eth1")
	Must(t, rlimit.RemoveMemlock())
	returnPass := asm.Instructions{asm.Mov.Imm(asm.R0, 2), asm.Return()} // 2 is XDP_PASS
	pass, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "firewall", Type: ebpf.XDP, Instructions: returnPass})
	Must(t, err)
	Must(t, l.host.Do(func() error {
		return netlink.LinkSetXdpFdWithFlags(netlab.Named("eth1"), pass.FD(), unix.XDP_FLAGS_SKB_MODE)
	}))
	Must(t, pass.Close())
	command(t, probe, "check", "-i", "eth1", "--capture", "ebpf").start(l.host).wait(1).says("taken by program")
	p := command(t, probe, "run", "-i", "eth1", "--capture", "ebpf", "--ring-size", "1MB", "-w", temp(t, "f"))
	p.start(l.host).wait(1).says("another program is on its XDP hook (stop that")
}

func TestRootWithoutCapabilitiesIsNotToldToBeRoot(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.port("eth1")
	for withheld, flags := range map[string]string{
		"-net_raw":            "run -i eth1",
		"-bpf,-sys_admin":     "run -i eth1 --capture ebpf",
		"-perfmon,-sys_admin": "run -i eth1 --workers 2",
		"-net_admin":          "run -i eth1 --mirror",
		"-setuid":             "run -i eth1 --user nobody",
		"-all":                "check -i eth1",
	} {
		args := append([]string{"--bounding-set", withheld, probe}, strings.Fields(flags)...)
		if strings.HasPrefix(flags, "run") {
			l.ethtool("-K", "eth1", "gro", "on")
			args = append(args, "--ring-size", "1MB", "-w", temp(t, "f"))
		}
		p := command(t, "setpriv", args...).start(l.host).wait(1)
		p.says("grant CAP_", "withholds").neverSays("as root", "needs root", "only root", "needs Linux")
	}
}

func TestAnyGivesTheFlagsToType(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.port("eth1")
	l.port("eth2")
	Must(t, l.host.LinkSetDown(netlab.Named("eth2")))
	p := command(t, probe, "run", "-i", "any", "-w", temp(t, "f")).start(l.host).wait(1)
	Equal(t, "message", p.err.String(),
		"probe: open any: interfaces have to be named (for all that are up, type -i lo -i eth1)\n")
	command(t, probe, "check", "-i", "any").start(l.host).wait(1).says("-i lo -i eth1")
}
