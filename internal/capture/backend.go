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

// backEnd is a way to get frames from the kernel: AF_PACKET or eBPF. One goroutine at a time may
// use it, while the workers read its rings.
type backEnd interface {
	rings() []ring // one for each worker
	// attach starts to capture on a link, in place of the port's former link.
	attach(port int, link *netlink.LinkAttrs) error
	// receiveOn sets the devices whose inbound frames are captured for a port. It is called after
	// attach, and then repeatedly, since a bond's members may change.
	receiveOn(port int, receivers []nic.Device) error
	// detach stops capture everywhere. What is in the rings stays readable.
	detach()
	// close releases everything, including the rings.
	close()
	// lacks describes the traffic that cannot be captured on this kernel, or returns "".
	lacks() string
	// capabilities returns the capabilities that attach and receiveOn need.
	capabilities() []capability.Capability
}

// ring is one worker's end of a back end. Only that worker uses it.
type ring interface {
	// read fills frames without waiting, and returns how many it filled. They are valid until the
	// next call, and their times are those of clock.
	read(frames []packet.Frame, clock *steadyClock) int
	// wait returns when there may be frames, and after maxWait at the latest.
	wait()
	// drops returns the total number of frames that the kernel could not put into the ring.
	drops() uint64
	backlog() Backlog
}

const (
	// DefaultRingSize holds more than 100 ms of minimal frames at 10 Gbit/s.
	DefaultRingSize = 256 << 20
	// Rings of the default size are halved until together they take at most 1/memoryShare of the
	// memory, or each is down to modestRingSize.
	memoryShare    = 4
	modestRingSize = 32 << 20
)

// openBackEnd calls open until it succeeds. Where the ring size or the number of workers is only a
// default and cannot be had, it falls back to smaller rings or to one worker, and logs a warning.
// It updates cfg to what it got. memory is the number of bytes that the process may use.
func openBackEnd(cfg *LiveConfig, memory int64, open func(*LiveConfig) (backEnd, error)) (backEnd, error) {
	cfg.RingSize = 1 << (bits.Len(uint(cfg.RingSize)) - 1)
	wanted := *cfg
	var whySmaller, whyFewer error
	for {
		for cfg.SmallerRings && cfg.RingSize > modestRingSize && cfg.totalRingSize() > memory/memoryShare {
			cfg.RingSize /= 2
			whySmaller = errors.New("they would take more than a quarter of the memory (--ring-size overrides this)")
		}
		b, err := open(cfg)
		explained, _ := errors.AsType[*remedyError](err)
		tooLarge := explained != nil && explained.tooLarge
		switch {
		case err == nil:
			if whyFewer != nil {
				slog.Warn("using one worker", "default", wanted.Workers, "cause", whyFewer)
			}
			if whySmaller != nil {
				size, defaultSize := units.Size(cfg.RingSize), units.Size(wanted.RingSize)
				slog.Warn("using smaller rings",
					"size", size.String(), "default", defaultSize.String(), "cause", whySmaller)
			}
			return b, nil
		case tooLarge && cfg.SmallerRings && cfg.RingSize > 1<<20 && !errors.Is(err, errNoSteering):
			cfg.RingSize /= 2
			whySmaller = err
		case cfg.FewerWorkers && cfg.Workers > 1:
			cfg.Workers = 1
			whyFewer = err
			// A single worker may be able to have the full ring size.
			cfg.RingSize = wanted.RingSize
			whySmaller = nil
		default:
			return nil, err
		}
	}
}
