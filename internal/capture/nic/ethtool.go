package nic

// This file speaks the ethtool ioctl, which needs unsafe. The libraries for it
// give the kernel addresses on a goroutine's stack. When that moves, the answer
// is lost, and every offload looks off.

import (
	"encoding/binary"
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The sets of names that a driver has.
const (
	counterNames = 1
	featureNames = 4
)

// ask sends a command, with its leading words, and returns the answer's words.
// The kernel writes as many as the driver has, whatever room it was told of, so
// it gets a mapping that is larger than any answer and costs only what is used.
func ask(name string, read func(answer []uint32), command ...uint32) error {
	const room = 32 << 20
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer func() { _ = unix.Close(fd) }()
	mapped, err := unix.Mmap(-1, 0, room, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	defer func() { _ = unix.Munmap(mapped) }()
	_ = unix.Madvise(mapped, unix.MADV_NOHUGEPAGE) // only a hint

	words := unsafe.Slice((*uint32)(unsafe.Pointer(&mapped[0])), room/4)
	copy(words, command)
	var request struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	request.data = unsafe.Pointer(&mapped[0])
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	read(words)
	return nil
}

func asBytes(words []uint32) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(&words[0])), 4*len(words))
}

// nameWords is the length of a name in an answer.
const nameWords = 8

func asName(words []uint32) string { return unix.ByteSliceToString(asBytes(words[:nameWords])) }

func readDriver(name string) (driver, version string, err error) {
	err = ask(name, func(a []uint32) { driver, version = asName(a[1:]), asName(a[1+nameWords:]) }, unix.ETHTOOL_GDRVINFO)
	return driver, version, err
}

func readNames(name string, set uint32) (names []string, err error) {
	err = ask(name, func(a []uint32) {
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
	counters, changed := map[string]uint64{}, false
	err = ask(name, func(a []uint32) {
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
	bit            int
	on, switchable bool
}

// readFeatures also returns how many there are, since some have no name.
func readFeatures(name string) (map[string]feature, int, error) {
	const blockWords, available, active = 4, 0, 2
	names, err := readNames(name, featureNames)
	if err != nil {
		return nil, 0, err
	}
	features := map[string]feature{}
	err = ask(name, func(a []uint32) {
		for bit, key := range names {
			block := a[2+bit/32*blockWords:]
			features[key] = feature{bit, block[active]>>(bit%32)&1 != 0, block[available]>>(bit%32)&1 != 0}
		}
	}, unix.ETHTOOL_GFEATURES, blocksFor(len(names)))
	return features, len(names), err
}

func blocksFor(features int) uint32 { return uint32(features+31) / 32 }

// writeFeatures switches some of a device's features, of which it has so many in all.
func writeFeatures(name string, all int, which []feature, on bool) error {
	const blockWords, valid, requested = 2, 0, 1
	command := append([]uint32{unix.ETHTOOL_SFEATURES, blocksFor(all)}, make([]uint32, blocksFor(all)*blockWords)...)
	for _, f := range which {
		block := command[2+f.bit/32*blockWords:]
		block[valid] |= 1 << (f.bit % 32)
		if on {
			block[requested] |= 1 << (f.bit % 32)
		}
	}
	return ask(name, func([]uint32) {}, command...)
}

// setting is a number, and the most that the device allows.
type setting struct{ now, most uint32 }

func readQueues(name string) (combined setting, receiving uint32, err error) {
	err = ask(name, func(a []uint32) { combined, receiving = setting{a[8], a[4]}, a[5] }, unix.ETHTOOL_GCHANNELS)
	return combined, receiving, err
}

func readRing(name string) (ring setting, err error) {
	err = ask(name, func(a []uint32) { ring = setting{a[5], a[1]} }, unix.ETHTOOL_GRINGPARAM)
	return ring, err
}
