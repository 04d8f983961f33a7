package exporter

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/transport/dtls"
)

const (
	// maxMTU is where a path's MTU is cut. Collectors size their buffers for it.
	maxMTU = 1500
	// refusalDelay is how long after the last datagram a refusal is waited for.
	refusalDelay = 20 * time.Millisecond
)

// udp sends each message as a datagram (RFC 7011, 10.3), perhaps under DTLS.
type udp struct {
	*Exporter
	conn   *net.UDPConn
	raw    syscall.RawConn
	mux    ipfix.Mux
	secure *secure // nil without DTLS
	pacer  pacer
	// The flows in the open message, and in the datagram before it.
	open, previous flow.Tally
	refused        flow.Tally // and not yet counted so
	refusal        error

	refreshAt    time.Time
	sinceRefresh int
	troubled     bool // a send has failed since the last refresh
	tallier      view.Tallier
}

func dialUDP(ctx context.Context, e *Exporter) (connection, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", e.target.addresses[0])
	if err != nil {
		return nil, err
	}
	u := &udp{Exporter: e, conn: conn.(*net.UDPConn)}
	if u.raw, err = u.conn.SyscallConn(); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	if e.target.scheme == "dtls" {
		if u.secure, err = dialDTLS(ctx, e, u.conn); err != nil {
			return nil, err
		}
	}
	u.mux = ipfix.Mux{MaxSize: u.size(), Emit: u.emit}
	return u, nil
}

func (u *udp) peer() net.IP { return u.conn.RemoteAddr().(*net.UDPAddr).IP }

func (u *udp) option(level, name int) (value int) {
	_ = u.raw.Control(func(fd uintptr) { value, _ = unix.GetsockoptInt(int(fd), level, name) }) // 0 if unknown
	return value
}

// size returns the longest message that fits the path, as far as the kernel knows it.
func (u *udp) size() int {
	const unknownPath = 512 // RFC 7011, 10.3.3
	mtu, headers := u.option(unix.IPPROTO_IP, unix.IP_MTU), 20+8
	if u.peer().To4() == nil {
		mtu, headers = u.option(unix.IPPROTO_IPV6, unix.IPV6_MTU), 40+8
	}
	if u.secure != nil {
		headers += dtls.Overhead
	}
	return cmp.Or(u.target.size, min(cmp.Or(mtu, unknownPath), maxMTU)-headers)
}

func (u *udp) deliver(ctx context.Context, messages []*queuedMessage) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err := u.prepare(ctx); err != nil {
		return err
	}
	for i, m := range messages {
		u.unpacker.unpack(m, func(r *ipfix.Record) {
			u.refreshIfDue(r.Header.ExportTime)
			u.mux.Write(u.fitted(r))
			u.open.Add(u.tallier.Tally(r))
		})
		if u.secure != nil || i == len(messages)-1 {
			u.mux.Flush()
		}
		if err := u.secure.sent(m, u.refused); err != nil {
			return err
		}
		u.delivered(m)
		u.countRefused()
	}
	u.mux.Flush()
	if len(messages) > 0 && u.isLast() {
		time.Sleep(refusalDelay)
	}
	if u.secure != nil {
		return u.secure.err()
	}
	if errno := syscall.Errno(u.option(unix.SOL_SOCKET, unix.SO_ERROR)); errno != 0 {
		u.fail(&u.previous, errno)
	}
	u.countRefused()
	return nil
}

// fitted returns a record that fits a datagram, if less text makes it so. Others' records stay as they are.
func (u *udp) fitted(r *ipfix.Record) *ipfix.Record {
	room := u.mux.MaxSize - ipfix.HeaderLength - ipfix.SetHeaderLength
	if len(r.Data) <= room || u.unpacker.repeats {
		return r
	}
	r, isShorter := shorten(r, room)
	if isShorter {
		u.update(func(s *Status) { s.Shortened++ })
	}
	return r
}

// prepare follows the path, and tells the collector anew what it may have forgotten.
func (u *udp) prepare(ctx context.Context) error {
	if size := u.size(); size != u.mux.MaxSize {
		u.mux.Resize(size)
	}
	if u.troubled && time.Now().After(u.refreshAt) && u.moved(ctx) {
		return errors.New("the collector's name now resolves to another address")
	}
	if u.secure != nil && u.secure.isDue() {
		if err := u.secure.renew(ctx); err != nil {
			return err
		}
		u.refreshAt = time.Time{}
	}
	u.refreshIfDue(uint32(time.Now().Unix()))
	return nil
}

// countRefused takes back flows that were counted as delivered with the rest.
func (u *udp) countRefused() {
	if u.refusal != nil {
		u.update(func(s *Status) {
			u.lose(u.refused, &s.Delivered, u.refusal)
			s.refusedAt = time.Now()
		})
		u.refused, u.refusal = flow.Tally{}, nil
	}
}

func (u *udp) isLast() (last bool) {
	u.update(func(*Status) { last = len(u.backlog) == 0 })
	return last
}

func (u *udp) moved(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	host, _, _ := net.SplitHostPort(u.target.addresses[0]) // it was joined by us
	found, err := net.DefaultResolver.LookupIP(ctx, "ip", host)
	return err == nil && !slices.ContainsFunc(found, u.peer().Equal)
}

func (u *udp) refreshIfDue(exportTime uint32) {
	if u.sinceRefresh < u.target.refreshMessages && u.pacer.sendAt.Before(u.refreshAt) && (u.open.Records > 0 || time.Now().Before(u.refreshAt)) {
		return
	}
	u.refreshAt, u.troubled = time.Now().Add(u.target.refresh), false
	u.mux.Refresh(exportTime)
	u.unpacker.introduce(&u.mux, exportTime)
	u.sinceRefresh = 0
}

func (u *udp) emit(message []byte) {
	u.pacer.wait(u.interval())
	u.progress()
	err := u.write(message)
	u.previous, u.open = u.open, (flow.Tally{})
	if err != nil {
		u.fail(&u.previous, err)
		return
	}
	u.sinceRefresh++
	u.sent(len(message))
}

func (u *udp) write(message []byte) error {
	if u.secure != nil {
		return u.secure.write(message)
	}
	// An error may be the network's answer to the datagram before. Then this
	// one has not left, and a second try sends it.
	_, first := u.conn.Write(message)
	if first == nil {
		return nil
	}
	_, err := u.conn.Write(message)
	if err == nil {
		u.fail(&u.previous, first)
	}
	return err
}

// fail counts a datagram as lost. A collector that is back needs templates first.
func (u *udp) fail(flows *flow.Tally, cause error) {
	u.refused.Add(*flows)
	*flows, u.troubled, u.refusal = flow.Tally{}, true, cause
	if soon := time.Now().Add(time.Second); soon.Before(u.refreshAt) {
		u.refreshAt = soon
	}
}

func (u *udp) close() receipts {
	defer func() { _ = u.conn.Close() }()
	return u.secure.close()
}
