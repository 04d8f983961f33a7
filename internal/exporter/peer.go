package exporter

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/host/sctp"
)

// peerState is what our kernel knows of the other end of a connection.
type peerState struct {
	queued int64 // bytes that it has not acknowledged
	window int64 // bytes that it has room for
	silent bool  // its kernel doesn't answer
	// quit says that it has reset the connection, and not in answer to data of ours.
	quit bool
}

func tcpState(fd int) (peerState, error) {
	queued, err := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
	if err != nil {
		return peerState{}, err
	}
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return peerState{}, err
	}
	// A kernel whose program hangs still answers each probe and each retransmission.
	patience := 200 + 2*info.Rtt/1000
	unanswered := info.Retransmits > 0 && info.Last_data_sent < info.Last_ack_recv && info.Last_data_sent > patience
	quit := info.State == unix.BPF_TCP_CLOSE && info.Bytes_sent-info.Bytes_retrans < info.Bytes_acked // which counts the SYN
	return peerState{int64(queued), int64(info.Snd_wnd), info.Probes > 1 || unanswered, quit}, nil
}

// sctpState leaves it to the kernel to give up on a silent peer.
func sctpState(fd int) (peerState, error) {
	queued, window, err := sctp.State(fd)
	return peerState{queued: queued, window: window}, err
}

// peer is a TCP or SCTP connection that follows how much the other end takes.
// IPFIX has no acknowledgements, so a message is delivered once the peer's
// kernel has it, and in doubt for as long as it may lie in that kernel's buffer.
type peer struct {
	*net.TCPConn
	exporter *Exporter
	state    func(fd int) (peerState, error)

	mu             sync.Mutex // TLS may also write while it reads
	ctx            context.Context
	written, taken int64
	window, widest int64
	progressAt     time.Time
	pending        []*queuedMessage // written, but not yet taken
	ends           []int64          // of those
	receipts       receipts
}

// Write waits for as long as the peer's kernel answers.
func (p *peer) Write(b []byte) (done int, err error) {
	for {
		_ = p.SetWriteDeadline(time.Now().Add(tick)) // a closed connection fails below
		n, err := p.TCPConn.Write(b[done:])
		p.mu.Lock()
		done, p.written = done+n, p.written+int64(n)
		p.mu.Unlock()
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return done, err
		}
		if _, err := p.attend(true); err != nil {
			return done, err
		}
	}
}

// begin starts a delivery, which ctx ends.
func (p *peer) begin(ctx context.Context) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ctx, p.progressAt = ctx, time.Now()
}

// await notes that all of a message has been written.
func (p *peer) await(m *queuedMessage) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pending, p.ends = append(p.pending, m), append(p.ends, p.written)
}

// attend delivers what the peer has taken, and reports whether more is awaited.
// It fails if there is no use in waiting.
func (p *peer) attend(isWriting bool) (waiting bool, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state, n := p.look(), 0
	for ; n < len(p.ends) && p.ends[n] <= p.taken; n++ {
		p.receipts.add(p.pending[n], p.ends[n])
	}
	p.exporter.delivered(p.pending[:n]...)
	p.pending, p.ends = p.pending[n:], p.ends[n:]
	p.receipts.confirm(p.taken - p.buffer())
	switch target := p.exporter.target; {
	case len(p.pending) == 0 && !isWriting:
		return false, nil
	case time.Since(p.progressAt) < target.timeout:
	case state.silent:
		return true, fmt.Errorf("the collector's host has not answered for %v", target.timeout)
	default:
		p.exporter.trouble(hanging, target.stuck())
	}
	return true, p.ctx.Err()
}

// look asks the kernel. The lock is held.
func (p *peer) look() (state peerState) {
	raw, err := p.SyscallConn()
	if err == nil {
		err = net.ErrClosed
		_ = raw.Control(func(fd uintptr) { state, err = p.state(int(fd)) })
	}
	if err != nil {
		return state
	}
	if taken := p.written - state.queued; taken > p.taken {
		p.taken, p.progressAt = taken, time.Now()
		p.exporter.progress()
	}
	p.window, p.widest = state.window, max(p.widest, state.window)
	return state
}

// buffer bounds what the peer's kernel can hold unread. Linux holds up to twice
// its widest window if that is small, and 1.4 times if it is large.
func (p *peer) buffer() int64 {
	const unknown = 8 << 20 // before 5.4, the kernel doesn't tell the window
	if p.widest == 0 {
		return unknown
	}
	return min(3*p.widest+16<<10, 3*p.widest/2+512<<10)
}

// isStalled reports whether the peer's buffer is nearly full.
func (p *peer) isStalled() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	state := p.look()
	return p.window < p.widest/4 || p.widest == 0 && state.queued > 0 && !state.silent
}

// hasQuit reports whether a reset has followed the peer's FIN, of which no read tells.
func (p *peer) hasQuit() bool {
	time.Sleep(tick / 5)
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.look().quit
}
