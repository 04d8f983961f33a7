package bpf

import (
	"errors"
	"math"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Features says which optional kernel features the programs may use. Vendors backport features to
// old kernels, so a version number says nothing about them.
type Features struct {
	MultiBuffer bool // XDP for frames that take several buffers
	Atomics     bool // atomic operations that return a value
	TCX         bool // TC programs that are detached when their process ends
}

// Probe finds the running kernel's features by loading a tiny program for each. Without the
// privileges to load programs, it finds none.
func Probe() Features {
	return Features{MultiBuffer: hasMultiBuffer(), Atomics: hasAtomics(), TCX: hasTCX()}
}

// try reports whether the kernel loads a program of the given instructions, and test accepts it.
func try(spec ebpf.ProgramSpec, test func(*ebpf.Program) bool, body ...asm.Instruction) bool {
	spec.Instructions = slices.Concat(body, asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()})
	program, err := ebpf.NewProgramWithOptions(&spec, ebpf.ProgramOptions{LogDisabled: true})
	if err != nil {
		return false
	}
	defer func() { _ = program.Close() }() // only closes a descriptor
	return test(program)
}

// loads is the test for a feature that only has to pass the verifier.
func loads(*ebpf.Program) bool { return true }

func hasMultiBuffer() bool {
	return try(ebpf.ProgramSpec{Type: ebpf.XDP, Flags: unix.BPF_F_XDP_HAS_FRAGS}, loads, asm.FnXdpGetBuffLen.Call())
}

func hasAtomics() bool {
	exchange := asm.CmpXchg.Mem(asm.RFP, asm.R0, asm.DWord, -8)
	exchange.Constant = unix.BPF_CMPXCHG // the library leaves it out, which makes a plain add
	return try(ebpf.ProgramSpec{Type: ebpf.XDP}, loads,
		asm.Mov.Imm(asm.R0, 0),
		asm.StoreMem(asm.RFP, -8, asm.R0, asm.DWord),
		exchange)
}

func hasTCX() bool {
	return try(ebpf.ProgramSpec{Type: ebpf.SchedCLS}, func(program *ebpf.Program) bool {
		// Only a kernel that knows the hook gets as far as looking for the interface.
		const noInterface = math.MaxInt32
		options := link.RawLinkOptions{Target: noInterface, Program: program, Attach: ebpf.AttachTCXEgress}
		hook, err := link.AttachRawLink(options)
		if err == nil {
			_ = hook.Close()
		}
		return errors.Is(err, unix.ENODEV)
	})
}
