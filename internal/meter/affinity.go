package meter

import (
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// checkCPUs returns an error unless this process may run on each of the CPUs.
func checkCPUs(cpus []int) error {
	var allowed unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed) // on failure none is allowed
	for _, cpu := range cpus {
		if cpu < 0 || !allowed.IsSet(cpu) {
			const remedy = "`taskset -cp $$` lists the CPUs that it may use"
			return fmt.Errorf("pin a worker to CPU %d: this process may not run there (%s)", cpu, remedy)
		}
	}
	return nil
}

// pin binds the calling goroutine to a CPU for the rest of its life.
func pin(cpu int) error {
	var set unix.CPUSet
	set.Set(cpu)
	runtime.LockOSThread()
	return os.NewSyscallError("pin a worker", unix.SchedSetaffinity(0, &set))
}
