package nic

// This file speaks the ethtool ioctl, which needs unsafe. The libraries for it give the kernel
// addresses on a goroutine's stack. When the stack moves, the answer is lost, and every offload
// looks off. Answers are read as arrays of 32-bit words, laid out as in linux/ethtool.h.

import (
	"encoding/binary"
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The sets of names that readNames can ask a driver for.
const (
	counterNames = 1 // ETH_SS_STATS
	featureNames = 4 // ETH_SS_FEATURES
)

// ethtool sends a command, given by its leading words, to the named device, and calls read with the
// words of the answer. They are valid only during that call.
//
// The kernel writes as many words as the driver has, whatever size it was told of. It therefore
// gets a mapping that is larger than any answer, and that costs only the pages which are used.
func ethtool(name string, read func(answer []uint32), command ...uint32) error {
	const room = 32 << 20
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer func() { _ = unix.Close(fd) }()
	const flags = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_NORESERVE
	mapped, err := unix.Mmap(-1, 0, room, unix.PROT_READ|unix.PROT_WRITE, flags)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	defer func() { _ = unix.Munmap(mapped) }()
	_ = unix.Madvise(mapped, unix.MADV_NOHUGEPAGE) // only a hint

	words := unsafe.Slice((*uint32)(unsafe.Pointer(&mapped[0])), room/4)
	copy(words, command)
	var request struct { // struct ifreq
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	request.data = unsafe.Pointer(&mapped[0])
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	if errno != 0 {
		return errno
	}
	read(words)
	return nil
}

func asBytes(words []uint32) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(&words[0])), 4*len(words))
}

// nameWords is the length of a name in an answer, in words.
const nameWords = 8

func asName(words []uint32) string { return unix.ByteSliceToString(asBytes(words[:nameWords])) }

func readDriver(name string) (driver, version string, err error) {
	err = ethtool(name, func(a []uint32) {
		driver = asName(a[1:])
		version = asName(a[1+nameWords:])
	}, unix.ETHTOOL_GDRVINFO)
	return driver, version, err
}

func readNames(name string, set uint32) (names []string, err error) {
	err = ethtool(name, func(a []uint32) {
		for i := range a[2] {
			names = append(names, asName(a[3+i*nameWords:]))
		}
	}, unix.ETHTOOL_GSTRINGS, set)
	return names, err
}

// readCounters returns the driver's own counters.
func readCounters(name string) (map[string]uint64, error) {
	names, err := readNames(name, counterNames)
	if err != nil {
		return nil, err
	}
	counters := map[string]uint64{}
	changed := false
	err = ethtool(name, func(a []uint32) {
		changed = int(a[1]) != len(names)
		for i, key := range names {
			counters[key] = binary.NativeEndian.Uint64(asBytes(a[2+2*i:]))
		}
	}, unix.ETHTOOL_GSTATS)
	if changed {
		return nil, errors.New("the driver's counters changed while they were read")
	}
	return counters, err
}

// feature is the state of one of a device's features.
type feature struct {
	bit            int // its position in the kernel's bitmaps
	on, switchable bool
}

// readFeatures returns a device's features by the kernel's names. It also returns their number,
// which may exceed the size of the map, since some features have no name.
func readFeatures(name string) (map[string]feature, int, error) {
	const ( // struct ethtool_get_features_block, which covers 32 features
		blockWords = 4
		available  = 0
		active     = 2
	)
	names, err := readNames(name, featureNames)
	if err != nil {
		return nil, 0, err
	}
	features := map[string]feature{}
	err = ethtool(name, func(a []uint32) {
		for bit, key := range names {
			block := a[2+bit/32*blockWords:]
			mask := uint32(1) << (bit % 32)
			features[key] = feature{bit: bit, on: block[active]&mask != 0, switchable: block[available]&mask != 0}
		}
	}, unix.ETHTOOL_GFEATURES, blocksFor(len(names)))
	return features, len(names), err
}

func blocksFor(features int) uint32 { return uint32(features+31) / 32 }

// writeFeatures switches some of a device's features on or off. total is the number of features
// that readFeatures returned.
func writeFeatures(name string, total int, which []feature, on bool) error {
	const ( // struct ethtool_set_features_block, which covers 32 features
		blockWords = 2
		valid      = 0
		requested  = 1
	)
	blocks := blocksFor(total)
	command := append([]uint32{unix.ETHTOOL_SFEATURES, blocks}, make([]uint32, blocks*blockWords)...)
	for _, f := range which {
		block := command[2+f.bit/32*blockWords:]
		block[valid] |= 1 << (f.bit % 32)
		if on {
			block[requested] |= 1 << (f.bit % 32)
		}
	}
	return ethtool(name, func([]uint32) {}, command...)
}

// setting is the current value of a device's parameter, and the most that the device allows.
type setting struct{ now, most uint32 }

// readQueues returns the device's combined queues, and the number of those that only receive.
func readQueues(name string) (combined setting, receiving uint32, err error) {
	const ( // struct ethtool_channels
		maxCombined   = 4
		rxCount       = 5
		combinedCount = 8
	)
	err = ethtool(name, func(a []uint32) {
		combined = setting{now: a[combinedCount], most: a[maxCombined]}
		receiving = a[rxCount]
	}, unix.ETHTOOL_GCHANNELS)
	return combined, receiving, err
}

// readRing returns the number of entries in the device's receive ring.
func readRing(name string) (ring setting, err error) {
	const ( // struct ethtool_ringparam
		rxMaxPending = 1
		rxPending    = 5
	)
	err = ethtool(name, func(a []uint32) {
		ring = setting{now: a[rxPending], most: a[rxMaxPending]}
	}, unix.ETHTOOL_GRINGPARAM)
	return ring, err
}
