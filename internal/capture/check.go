package capture

import (
	"errors"
	"fmt"

	"flowprobe/bpf"
	"flowprobe/internal/capture/nic"
	"flowprobe/internal/host/capability"
)

// Checked holds the findings about the host, or about one device.
type Checked struct {
	Title string
	nic.Findings
}

// Check reports whether capture would work, and how well: first for the host, and then for each
// device of each port. It attaches to no interface, and changes nothing.
func Check(ports []Port, useEBPF bool) []Checked {
	all := []Checked{{"host", checkHost(useEBPF)}}
	method := nic.Method{XDP: useEBPF, MultiBuffer: useEBPF && bpf.Probe().MultiBuffer}
	for _, port := range ports {
		devices, err := findDevices(port.Name)
		if err != nil {
			all = append(all, Checked{port.Name, nic.Findings{failure("link", nic.Problem, err)}})
		}
		for i, d := range devices {
			checked := Checked{d.Name, d.Check(method, i == 0)}
			if i > 0 {
				checked.Title += ", under " + port.Name
			}
			if useEBPF && d.Role == nic.Receiver {
				checkHook(&checked.Findings, d)
			}
			all = append(all, checked)
		}
	}
	return all
}

// failure turns an error into a finding, with the error's own remedy if it has one.
func failure(topic string, level nic.Level, err error) nic.Finding {
	if explained, ok := errors.AsType[*remedyError](err); ok {
		return nic.Finding{Level: level, Topic: topic, State: explained.cause.Error(), Remedy: explained.remedy}
	}
	return nic.Finding{Level: level, Topic: topic, State: err.Error(), Remedy: "use a kernel that has it"}
}

// checkHook adds a finding if a program is attached to the device's XDP hook.
func checkHook(f *nic.Findings, d nic.Device) {
	switch {
	case d.Xdp == nil || !d.Xdp.Attached:
	case isProbeOn(d.LinkAttrs):
		state := fmt.Sprintf("a running probe captures here, with program %d", d.Xdp.ProgId)
		f.Add("XDP hook", state, false, nic.Fine, "")
	default:
		remedy := "stop its owner, or use --capture afpacket"
		if !capability.SysAdmin.Held() {
			remedy += "; to see whether it is a probe's, " + capability.Remedy(capability.SysAdmin)
		}
		f.Add("XDP hook", fmt.Sprint("taken by program ", d.Xdp.ProgId), true, nic.Problem, remedy)
	}
}

// checkHost checks the privileges, and tries to open the back end with the smallest rings.
func checkHost(useEBPF bool) (f nic.Findings) {
	f.Add("kernel", "Linux "+nic.Kernel(), false, nic.Fine, "")
	raw, admin := capability.NetRaw, capability.NetAdmin
	f.Add("privileges", raw.String(), !raw.Held(), nic.Problem, "it is missing: "+capability.Remedy(raw))
	adminRemedy := "it is missing, and --mirror needs it: " + capability.Remedy(admin)
	f.Add("privileges", admin.String(), !admin.Held(), nic.Warning, adminRemedy)

	report := func(topic string, level nic.Level, err error) {
		if err != nil {
			f = append(f, failure(topic, level, err))
		} else {
			f.Add(topic, "available", false, level, "")
		}
	}
	// With one port and one worker, a socket is not bound until it is attached.
	cfg := &LiveConfig{Ports: make([]Port, 1), Workers: 1, RingSize: MinRingSize}
	topic, open := "AF_PACKET", openAFPacket
	if useEBPF {
		topic, open = "eBPF", openEBPF
		cfg.Workers = 2 // so that the verifier sees the steering code too
	}
	b, err := open(cfg)
	report(topic, nic.Problem, err)
	if err == nil {
		if lack := b.lacks(); lack != "" {
			f.Add("outbound", lack, true, nic.Warning, lackRemedy)
		}
		b.close()
	}
	if !useEBPF {
		cfg.Workers = 2
		program, err := loadFanout(cfg)
		if err == nil {
			release(program)
		}
		report("steering", nic.Warning, err)
	}
	return f
}
