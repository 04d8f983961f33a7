package capture

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/host/capability"
)

// remedied is an error that knows what to do about it.
type remedied struct {
	cause  error
	remedy string
	// tooLarge says that smaller rings might do.
	tooLarge bool
}

func (e *remedied) Error() string { return fmt.Sprintf("%v (%s)", e.cause, e.remedy) }
func (e *remedied) Unwrap() error { return e.cause }

// liftMemlock reports whether the limit on locked memory may stand in the way.
// Kernels before 5.11 hold BPF maps to it.
func liftMemlock() (limited bool) {
	return rlimit.RemoveMemlock() != nil && !nic.KernelAtLeast(5, 11)
}

// explainLoad gives a failure to load a program its remedy. instead names flags
// that do without the program.
func explainLoad(err error, memlock bool, needs []capability.Capability, instead string) error {
	denied := errors.Is(err, unix.EPERM)
	rejection, rejected := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case len(capability.Missing(needs...)) > 0: // without CAP_PERFMON, the verifier fails in any way
		return &remedied{cause: unix.EPERM, remedy: capability.Remedy(needs...) + ", or use " + instead}
	case denied && memlock:
		return &remedied{errors.New("too little memory may be locked"), "raise `ulimit -l`, or LimitMEMLOCK in the service, or use " + instead, true}
	case denied:
		return &remedied{cause: unix.EPERM, remedy: capability.Remedy(needs...) + "; or use " + instead}
	case errors.Is(err, unix.ENOMEM):
		return &remedied{unix.ENOMEM, "lower --ring-size", true}
	case !nic.KernelAtLeast(5, 10):
		return &remedied{cause: err, remedy: "this needs Linux 5.10 or later; or use " + instead}
	case rejected:
		return &remedied{cause: rejection, remedy: "a fault of the probe on Linux " + nic.Kernel() + ": please report it, and use " + instead}
	}
	return &remedied{cause: err, remedy: "use " + instead}
}

func explainAttach(err error) error {
	if errors.Is(err, unix.EPERM) {
		return &remedied{cause: unix.EPERM, remedy: capability.Remedy(ebpfNeeds...) + ", or use --capture afpacket"}
	}
	return &remedied{cause: err, remedy: "use --capture afpacket"}
}
