package datagram

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/transport/dtls"
)

const (
	// maxMTU caps the MTU of a path, since collectors size their buffers for it.
	maxMTU = 1500
	// refusalDelay is how long an ICMP error is waited for after the last datagram.
	refusalDelay = 20 * time.Millisecond
)

// connection sends each IPFIX message as a datagram, perhaps under DTLS. It implements delivery.Connection.
type connection struct {
	*dialer
	queue    delivery.Queue
	unpacker *delivery.Unpacker

	socket  *net.UDPConn
	raw     syscall.RawConn // of socket
	dtls    *dtlsClient     // nil for plain UDP
	mux     ipfix.Mux
	pacer   pacer
	tallier view.Tallier

	packing  flow.Tally // the flows in the datagram that mux is filling
	lastSent flow.Tally // the flows in the latest datagram, which the next error on the socket is blamed on
	refused  flow.Tally // the flows in refused datagrams, until they are reported to the queue
	refusal  error      // the cause for refused; nil if there is nothing to report

	refreshAt          time.Time // when the templates are next repeated
	sentSinceRefresh   int       // datagrams
	failedSinceRefresh bool
}

func (c *connection) remoteIP() net.IP { return c.socket.RemoteAddr().(*net.UDPAddr).IP }

// socketOption returns the value of an integer option, or 0 if the kernel does not tell it.
func (c *connection) socketOption(level, name int) (value int) {
	_ = c.raw.Control(func(fd uintptr) { value, _ = unix.GetsockoptInt(int(fd), level, name) })
	return value
}

// maxMessageSize returns the size that the URL sets, or else the length of the longest message that fits the path,
// as far as the kernel knows it.
func (c *connection) maxMessageSize() int {
	const (
		unknownMTU = 512 // RFC 7011, 10.3.3
		ipv4Header = 20
		ipv6Header = 40
		udpHeader  = 8
	)
	mtu := c.socketOption(unix.IPPROTO_IP, unix.IP_MTU)
	headers := ipv4Header + udpHeader
	if c.remoteIP().To4() == nil {
		mtu = c.socketOption(unix.IPPROTO_IPV6, unix.IPV6_MTU)
		headers = ipv6Header + udpHeader
	}
	if c.dtls != nil {
		headers += dtls.Overhead
	}
	mtu = min(cmp.Or(mtu, unknownMTU), maxMTU)
	return cmp.Or(c.messageSize, mtu-headers)
}

// Deliver sends the records of the messages. Over plain UDP, a datagram may hold records of several messages.
// Under DTLS it does not, since each message needs a receipt of its own.
func (c *connection) Deliver(ctx context.Context, messages []*delivery.Message) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err := c.maintain(ctx); err != nil {
		return err
	}
	for i, m := range messages {
		c.unpacker.Unpack(m, func(r *ipfix.Record) {
			c.refreshIfDue(r.Header.ExportTime)
			c.mux.Write(c.fitted(r))
			c.packing.Add(c.tallier.Tally(r))
		})
		if c.dtls != nil || i == len(messages)-1 {
			c.mux.Flush()
		}
		if c.dtls != nil {
			if err := c.dtls.noteSent(m, c.refused); err != nil {
				return err
			}
		}
		c.queue.Delivered(m)
		c.reportRefused()
	}
	c.mux.Flush()
	if len(messages) > 0 && c.queue.IsBacklogEmpty() {
		time.Sleep(refusalDelay)
	}
	if c.dtls != nil {
		return c.dtls.err()
	}
	if errno := syscall.Errno(c.socketOption(unix.SOL_SOCKET, unix.SO_ERROR)); errno != 0 {
		c.refuseLastSent(errno)
	}
	c.reportRefused()
	return nil
}

// fitted returns r, with less text if it is too long for a datagram. Replayed records stay as they are.
func (c *connection) fitted(r *ipfix.Record) *ipfix.Record {
	room := c.mux.MaxSize - ipfix.HeaderLength - ipfix.SetHeaderLength
	if len(r.Data) <= room || c.unpacker.Replay {
		return r
	}
	r, isShorter := shorten(r, room)
	if isShorter {
		c.queue.Shortened()
	}
	return r
}

// maintain follows changes of the path's MTU, and renews the DTLS session and the templates when they are due.
// It fails if a new connection is needed.
func (c *connection) maintain(ctx context.Context) error {
	if size := c.maxMessageSize(); size != c.mux.MaxSize {
		c.mux.Resize(size)
	}
	if c.failedSinceRefresh && time.Now().After(c.refreshAt) && c.hasCollectorMoved(ctx) {
		return errors.New("the collector's name now resolves to another address")
	}
	if c.dtls != nil && c.dtls.isRenewalDue() {
		if err := c.dtls.handshake(ctx); err != nil {
			return err
		}
		c.refreshAt = time.Time{} // a new session needs the templates
	}
	c.refreshIfDue(uint32(time.Now().Unix()))
	return nil
}

// hasCollectorMoved reports whether the collector's name resolves, but no longer to the socket's remote address.
func (c *connection) hasCollectorMoved(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	found, err := net.DefaultResolver.LookupIP(ctx, "ip", c.endpoint.Host())
	return err == nil && !slices.ContainsFunc(found, c.remoteIP().Equal)
}

// isRefreshDue is called for each record, so it reads the clock only at the start of a datagram.
func (c *connection) isRefreshDue() bool {
	if c.sentSinceRefresh >= c.refreshMessages || !c.pacer.sendAt.Before(c.refreshAt) {
		return true
	}
	return c.packing.Records == 0 && !time.Now().Before(c.refreshAt)
}

// refreshIfDue repeats the templates and the options records in force, which the collector may have forgotten.
func (c *connection) refreshIfDue(exportTime uint32) {
	if !c.isRefreshDue() {
		return
	}
	c.refreshAt = time.Now().Add(c.refreshEvery)
	c.failedSinceRefresh = false
	c.mux.Refresh(exportTime)
	c.unpacker.WriteOptions(&c.mux, exportTime)
	c.sentSinceRefresh = 0
}

// emit sends a message that the Mux has packed, when the pace allows.
func (c *connection) emit(message []byte) {
	c.pacer.wait()
	c.queue.Progress()
	err := c.write(message)
	c.lastSent = c.packing
	c.packing = flow.Tally{}
	if err != nil {
		c.refuseLastSent(err)
		return
	}
	c.sentSinceRefresh++
	c.queue.Sent(len(message))
}

// write sends a datagram, and returns an error if it has not left.
func (c *connection) write(message []byte) error {
	if c.dtls != nil {
		return c.dtls.write(message)
	}
	// An error may be the network's answer to the previous datagram. Then this datagram has not left,
	// and a second try sends it.
	_, firstErr := c.socket.Write(message)
	if firstErr == nil {
		return nil
	}
	_, err := c.socket.Write(message)
	if err == nil {
		c.refuseLastSent(firstErr)
	}
	return err
}

// refuseLastSent notes the latest datagram as lost. It brings the next refresh forward, since a collector that
// comes back needs the templates first.
func (c *connection) refuseLastSent(cause error) {
	c.refused.Add(c.lastSent)
	c.lastSent = flow.Tally{}
	c.refusal = cause
	c.failedSinceRefresh = true
	if soon := time.Now().Add(time.Second); soon.Before(c.refreshAt) {
		c.refreshAt = soon
	}
}

// reportRefused reports the flows of refused datagrams, which were counted as delivered with their messages.
func (c *connection) reportRefused() {
	if c.refusal != nil {
		c.queue.Refused(c.refused, c.refusal)
		c.refused = flow.Tally{}
		c.refusal = nil
	}
}

// Close returns receipts only for DTLS, since plain UDP cannot tell that a session has broken.
func (c *connection) Close() delivery.Receipts {
	defer func() { _ = c.socket.Close() }()
	if c.dtls == nil {
		return delivery.Receipts{}
	}
	return c.dtls.close()
}
