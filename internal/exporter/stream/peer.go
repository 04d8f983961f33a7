package stream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/host/sctp"
)

// peerState is what our kernel knows of the other end of a connection.
type peerState struct {
	unacked int64 // bytes that were written, and that the peer has not acknowledged
	window  int64 // bytes that the peer has room for
	silent  bool  // the peer's kernel does not answer
	// reset says that the peer has reset the connection, and not in answer to data of ours.
	reset bool
}

func tcpState(fd int) (peerState, error) {
	unacked, err := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
	if err != nil {
		return peerState{}, err
	}
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return peerState{}, err
	}
	// A kernel whose program hangs still answers each window probe and each retransmission.
	// The fields Last_* are ages in milliseconds.
	answerWithin := 200 + 2*info.Rtt/1000
	sentSinceLastAck := info.Last_data_sent < info.Last_ack_recv
	unanswered := info.Retransmits > 0 && sentSinceLastAck && info.Last_data_sent > answerWithin
	allAcked := info.Bytes_sent-info.Bytes_retrans < info.Bytes_acked // Bytes_acked also counts the SYN
	return peerState{
		unacked: int64(unacked),
		window:  int64(info.Snd_wnd),
		silent:  info.Probes > 1 || unanswered,
		reset:   info.State == unix.BPF_TCP_CLOSE && allAcked,
	}, nil
}

// sctpState never reports a silent peer: the kernel itself gives up on one.
func sctpState(fd int) (peerState, error) {
	unacked, window, err := sctp.State(fd)
	return peerState{unacked: unacked, window: window}, err
}

// peer is a TCP or SCTP socket that follows how much the other end has acknowledged. It reports messages as
// delivered, and keeps receipts for as long as they may lie unread in the other end's receive buffer.
type peer struct {
	*net.TCPConn
	endpoint  *delivery.Endpoint
	queue     delivery.Queue
	readState func(fd int) (peerState, error)

	mu                sync.Mutex          // guards the fields below, since TLS may also write while it reads
	ctx               context.Context     // ends the current wait for the peer
	written, acked    int64               // bytes since the start of the connection
	window, maxWindow int64               // the peer's latest and widest receive window
	progressAt        time.Time           // when acked last grew, or the current delivery began
	pending           []*delivery.Message // written, but not yet acknowledged
	pendingEnds       []int64             // for each pending message, the value of written at its end
	receipts          delivery.Receipts
}

// Write writes all of b. It waits for as long as the peer's kernel answers, and the context of begin lasts.
func (p *peer) Write(b []byte) (done int, err error) {
	for {
		_ = p.SetWriteDeadline(time.Now().Add(delivery.Tick)) // a closed connection fails below
		n, err := p.TCPConn.Write(b[done:])
		done += n
		p.mu.Lock()
		p.written += int64(n)
		p.mu.Unlock()
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return done, err
		}
		if _, err := p.reportAcked(true); err != nil {
			return done, err
		}
	}
}

// begin starts a delivery: it restarts the timeout, and lets ctx end any wait for the peer.
func (p *peer) begin(ctx context.Context) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ctx = ctx
	p.progressAt = time.Now()
}

// noteWritten notes that all records of m have been written, so that m is delivered once they are acknowledged.
func (p *peer) noteWritten(m *delivery.Message) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pending = append(p.pending, m)
	p.pendingEnds = append(p.pendingEnds, p.written)
}

// reportAcked reports the messages that the peer has acknowledged as delivered. It returns whether there is more
// to wait for, which is always so during a blocked Write. It fails if waiting is of no use: the peer's host is
// silent, or the context has ended. A collector that only stalls is reported to the queue, and waited for.
func (p *peer) reportAcked(isWriting bool) (isWaiting bool, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state := p.poll()
	n := 0
	for ; n < len(p.pending) && p.pendingEnds[n] <= p.acked; n++ {
		p.receipts.Add(p.pending[n], p.pendingEnds[n])
	}
	p.queue.Delivered(p.pending[:n]...)
	p.pending, p.pendingEnds = p.pending[n:], p.pendingEnds[n:]
	p.receipts.Confirm(p.acked - p.maxUnread())
	if len(p.pending) == 0 && !isWriting {
		return false, nil
	}
	if time.Since(p.progressAt) >= p.endpoint.Timeout {
		if state.silent {
			return true, fmt.Errorf("the collector's host has not answered for %v", p.endpoint.Timeout)
		}
		p.queue.Failed(delivery.Stalled, p.endpoint.StallError())
	}
	return true, p.ctx.Err()
}

// poll asks the kernel for the peer's state, and updates acked and the windows. If the kernel cannot tell,
// nothing is updated. The caller holds the mutex, or is the only user of p.
func (p *peer) poll() (state peerState) {
	raw, err := p.SyscallConn()
	if err == nil {
		err = net.ErrClosed // stays if Control does not call its function
		_ = raw.Control(func(fd uintptr) { state, err = p.readState(int(fd)) })
	}
	if err != nil {
		return state
	}
	if acked := p.written - state.unacked; acked > p.acked {
		p.acked = acked
		p.progressAt = time.Now()
		p.queue.Progress()
	}
	p.window = state.window
	p.maxWindow = max(p.maxWindow, state.window)
	return state
}

// maxUnread returns a bound on the bytes that the peer's kernel can hold unread. Linux holds up to twice its
// widest window if that is small, and 1.4 times if it is large.
func (p *peer) maxUnread() int64 {
	const unknown = 8 << 20 // before Linux 5.4, our kernel does not tell the peer's window
	if p.maxWindow == 0 {
		return unknown
	}
	return min(3*p.maxWindow+16<<10, 3*p.maxWindow/2+512<<10)
}

// isStalled reports whether the peer's receive buffer is nearly full. If the window is unknown, that is assumed
// of a peer that answers but leaves data unacknowledged.
func (p *peer) isStalled() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	state := p.poll()
	return p.window < p.maxWindow/4 || p.maxWindow == 0 && state.unacked > 0 && !state.silent
}

// wasResetAfterFIN waits a moment, and reports whether a reset has followed the peer's FIN. No read tells of
// such a reset.
func (p *peer) wasResetAfterFIN() bool {
	time.Sleep(delivery.Tick / 5)
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.poll().reset
}

// unconfirmed returns the receipts of the messages that may still be in the peer's receive buffer.
func (p *peer) unconfirmed() delivery.Receipts {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.receipts
}
