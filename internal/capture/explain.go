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

// remedyError is an error together with what the user can do about it.
type remedyError struct {
	cause  error
	remedy string
	// tooLarge says that the operation might succeed with smaller rings.
	tooLarge bool
}

func (e *remedyError) Error() string { return fmt.Sprintf("%v (%s)", e.cause, e.remedy) }
func (e *remedyError) Unwrap() error { return e.cause }

// liftMemlock tries to remove the limit on locked memory, and reports whether the limit may still
// stand in the way. Kernels before 5.11 count BPF maps against it.
func liftMemlock() (limited bool) {
	return rlimit.RemoveMemlock() != nil && !nic.KernelAtLeast(5, 11)
}

// explainLoad adds a remedy to the error from loading a program. memlock is the result of
// liftMemlock, needs is the capabilities that loading takes, and instead names flags that avoid the
// program.
func explainLoad(err error, memlock bool, needs []capability.Capability, instead string) error {
	denied := errors.Is(err, unix.EPERM)
	rejection, rejected := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case len(capability.Missing(needs...)) > 0: // without CAP_PERFMON, the verifier fails in any way
		return &remedyError{cause: unix.EPERM, remedy: capability.Remedy(needs...) + ", or use " + instead}
	case denied && memlock:
		remedy := "raise `ulimit -l`, or LimitMEMLOCK in the service, or use " + instead
		return &remedyError{cause: errors.New("too little memory may be locked"), remedy: remedy, tooLarge: true}
	case denied:
		return &remedyError{cause: unix.EPERM, remedy: capability.Remedy(needs...) + "; or use " + instead}
	case errors.Is(err, unix.ENOMEM):
		return &remedyError{cause: unix.ENOMEM, remedy: "lower --ring-size", tooLarge: true}
	case !nic.KernelAtLeast(5, 10):
		return &remedyError{cause: err, remedy: "this needs Linux 5.10 or later; or use " + instead}
	case rejected:
		remedy := "a fault of the probe on Linux " + nic.Kernel() + ": please report it, and use " + instead
		return &remedyError{cause: rejection, remedy: remedy}
	}
	return &remedyError{cause: err, remedy: "use " + instead}
}

// explainAttach adds a remedy to the error from attaching a program.
func explainAttach(err error) error {
	if errors.Is(err, unix.EPERM) {
		return &remedyError{cause: unix.EPERM, remedy: capability.Remedy(ebpfNeeds...) + ", or use --capture afpacket"}
	}
	return &remedyError{cause: err, remedy: "use --capture afpacket"}
}
