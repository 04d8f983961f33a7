package capture

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	. "flowprobe/internal/lab/testenv"
)

func TestUnavailableDefaultsFallBackWithAWarning(t *testing.T) {
	const plenty = 64 << 30
	works := func(*LiveConfig) error { return nil }
	cannotSteer := func(cfg *LiveConfig) error {
		if cfg.Workers > 1 {
			return errNoSteering
		}
		return nil
	}
	upTo16MB := func(cfg *LiveConfig) error {
		if cfg.RingSize > 16<<20 {
			return &remedyError{unix.ENOMEM, "lower --ring-size", true}
		}
		return nil
	}
	for _, c := range []struct {
		defaults      bool
		memory        int64
		kernel        func(*LiveConfig) error
		want, warning string
	}{
		{true, plenty, works, "4 of 256 MB", ""},
		{true, 1 << 30, works, "4 of 64 MB", "using smaller rings"},
		{true, 64 << 20, works, "4 of 32 MB", "using smaller rings"},
		{true, 1 << 30, cannotSteer, "1 of 256 MB", "using one worker"},
		{true, plenty, upTo16MB, "4 of 16 MB", "using smaller rings"},
		{false, 64 << 20, works, "4 of 256 MB", ""},
		{false, plenty, cannotSteer, errNoSteering.Error(), ""},
		{false, plenty, upTo16MB, "cannot allocate memory (lower --ring-size)", ""},
		{true, plenty, func(*LiveConfig) error { return unix.EPERM }, "operation not permitted", ""},
	} {
		log := Log(t)
		cfg := &LiveConfig{Workers: 4, RingSize: DefaultRingSize, FewerWorkers: c.defaults, SmallerRings: c.defaults}
		_, err := openBackEnd(cfg, c.memory, func(cfg *LiveConfig) (backEnd, error) { return nil, c.kernel(cfg) })
		got := fmt.Sprintf("%d of %d MB", cfg.Workers, cfg.RingSize>>20)
		if err != nil {
			got = err.Error()
		}
		Equal(t, "rings", got, c.want)
		Equal(t, c.want+": warnings", strings.Count(log.String(), "WARN"), min(len(c.warning), 1))
		Contains(t, log.String(), c.warning)
	}
}

func TestALoadErrorBlamesNeitherARecentKernelNorRoot(t *testing.T) {
	Root(t)
	causes := []error{&ebpf.VerifierError{Cause: unix.EACCES}, unix.EPERM, unix.EINVAL, errors.ErrUnsupported}
	for _, cause := range causes {
		text := explainLoad(cause, false, ebpfNeeds, "--capture afpacket").Error()
		Contains(t, text, "--capture afpacket")
		if strings.Contains(text, "or later") || strings.Contains(text, "root") {
			t.Errorf("%v is explained as: %s", cause, text)
		}
	}
}

func TestSmallerRingsAreNotTriedForAFailureToSteer(t *testing.T) {
	Log(t)
	var tried []string
	cfg := &LiveConfig{Workers: 4, RingSize: DefaultRingSize, FewerWorkers: true, SmallerRings: true}
	_, err := openBackEnd(cfg, 64<<30, func(cfg *LiveConfig) (backEnd, error) {
		tried = append(tried, fmt.Sprintf("%d of %d MB", cfg.Workers, cfg.RingSize>>20))
		if cfg.Workers > 1 {
			return nil, fmt.Errorf("%w: %w", errNoSteering, &remedyError{unix.ENOMEM, "lower --ring-size", true})
		}
		return nil, nil
	})
	Must(t, err)
	Equal(t, "attempts", strings.Join(tried, ", "), "4 of 256 MB, 1 of 256 MB")
}
