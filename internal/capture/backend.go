package capture

import (
	"errors"
	"log/slog"
	"math/bits"

	"github.com/vishvananda/netlink"

	"flowprobe/internal/capture/nic"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/packet"
)

// backEnd is a way to get frames from the kernel.
type backEnd interface {
	rings() []ring // one for each worker
	// attach starts to capture on a link, in place of the port's former one.
	attach(port int, link *netlink.LinkAttrs) error
	// receiveOn follows attach, and then each change among a bond's members.
	receiveOn(port int, receivers []nic.Device) error
	// detach stops capture everywhere. What is in the rings stays readable.
	detach()
	close()
	// lacks says what capture goes without on this kernel, if anything.
	lacks() string
	// capabilities returns those that attach and receiveOn need.
	capabilities() []capability.Capability
}

// ring is one worker's end of a back end.
type ring interface {
	// read returns frames that are valid until the next call, timed by clock.
	read(frames []packet.Frame, clock *steadyClock) int
	// wait returns when there may be frames, and after maxWait at the latest.
	wait()
	drops() uint64
	backlog() Backlog
}

const (
	// DefaultRingSize rides out more than 100 ms at line rate.
	DefaultRingSize = 256 << 20
	// Rings of the default size take at most a share of the memory, but that
	// makes none smaller than modestRingSize.
	memoryShare    = 4
	modestRingSize = 32 << 20
)

// openBackEnd makes do with less where a default cannot be had, and warns of
// it. It leaves in cfg what it got.
func openBackEnd(cfg *LiveConfig, memory int64, open func(*LiveConfig) (backEnd, error)) (backEnd, error) {
	cfg.RingSize = 1 << (bits.Len(uint(cfg.RingSize)) - 1)
	wanted := *cfg
	var whySmaller, whyFewer error
	for {
		for cfg.SmallerRings && cfg.RingSize > modestRingSize && int64(cfg.RingSize)*int64(cfg.Workers) > memory/memoryShare {
			cfg.RingSize /= 2
			whySmaller = errors.New("they would take more than a quarter of the memory (--ring-size overrides this)")
		}
		b, err := open(cfg)
		explained, _ := errors.AsType[*remedied](err)
		tooLarge := explained != nil && explained.tooLarge
		switch {
		case err == nil:
			if whyFewer != nil {
				slog.Warn("using one worker", "default", wanted.Workers, "cause", whyFewer)
			}
			if whySmaller != nil {
				slog.Warn("using smaller rings", "size", units.Size(cfg.RingSize).String(), "default", units.Size(wanted.RingSize).String(), "cause", whySmaller)
			}
			return b, nil
		case tooLarge && cfg.SmallerRings && cfg.RingSize > 1<<20 && !errors.Is(err, errNoSteering):
			cfg.RingSize, whySmaller = cfg.RingSize/2, err
		case cfg.FewerWorkers && cfg.Workers > 1:
			cfg.Workers, whyFewer = 1, err
			cfg.RingSize, whySmaller = wanted.RingSize, nil
		default:
			return nil, err
		}
	}
}
