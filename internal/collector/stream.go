package collector

// This file receives over TCP, TLS and SCTP.

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"flowprobe/internal/host/sctp"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/ipfix/netflow"
)

const (
	// handshakeTimeout bounds a handshake of TLS or DTLS.
	handshakeTimeout = 10 * time.Second
	// maxCertificateSize bounds each end's certificate in bytes, since both are stored in the session's files.
	maxCertificateSize = 8 << 10
)

// bindStream binds the socket of a tcp://, tls:// or sctp:// listener.
func (c *Collector) bindStream(l *Listener) error {
	listen := func(address string) (net.Listener, error) { return net.Listen(l.network(), address) }
	if l.transport.network == "sctp" { // messages come whole on any SCTP stream, so they can be read as from TCP
		listen = sctp.Listen
	}
	socket, err := listen(l.address)
	if err != nil {
		return err
	}
	l.address = socket.Addr().String()
	c.addServer(socket, func(ctx context.Context) { c.accept(ctx, l, socket) })
	return nil
}

// accept starts a goroutine for each connection that is allowed and admitted, until ctx ends.
func (c *Collector) accept(ctx context.Context, l *Listener, socket net.Listener) {
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	for ctx.Err() == nil {
		conn, err := socket.Accept()
		if err != nil { // out of file descriptors, perhaps
			time.Sleep(tick)
		} else if from := addressOf(conn.RemoteAddr()); c.allows(from) && c.admit(from) {
			c.running.Go(func() { c.serveConnection(ctx, l, conn.(*net.TCPConn)) })
		} else {
			_ = conn.Close()
		}
	}
}

func addressOf(a net.Addr) netip.AddrPort { return unmapped(a.(*net.TCPAddr).AddrPort()) }

// serveConnection runs the session of an admitted connection, and closes the connection when the session has ended.
func (c *Collector) serveConnection(ctx context.Context, l *Listener, tcp *net.TCPConn) {
	defer c.openSessions.Add(-1)
	defer func() { _ = tcp.Close() }()
	// When the collector stops, closing only the reading side lets the data that has arrived be read to its end.
	defer context.AfterFunc(ctx, func() {
		_ = tcp.CloseRead()
		time.AfterFunc(10*stopGrace, func() { _ = tcp.Close() })
	})()
	peer := &manifest.Session{
		Transport: l.transport.scheme, Version: ipfix.Version,
		Exporter: addressOf(tcp.RemoteAddr()), Collector: addressOf(tcp.LocalAddr()),
	}
	var conn net.Conn = tcp
	if l.tls != nil {
		var err error
		if conn, err = l.handshakeTLS(tcp, peer); err != nil {
			c.reject(NotAllowed, peer.Exporter, err)
			return
		}
	}
	inbox := make(chan []byte, 4)
	var storing sync.WaitGroup
	storing.Go(func() { c.runSession(peer, inbox) })
	c.readStream(conn, peer.Exporter, inbox)
	close(inbox)
	storing.Wait()
}

// readStream passes messages to inbox until the connection ends, is idle for too long, or has a broken message.
func (c *Collector) readStream(conn net.Conn, from netip.AddrPort, inbox chan<- []byte) {
	for in := bufio.NewReader(conn); ; {
		_ = conn.SetReadDeadline(time.Now().Add(c.cfg.IdleTimeout)) // a closed connection fails below
		message, err := readMessage(in)
		switch {
		case err == nil:
			inbox <- message
			continue
		case errors.Is(err, os.ErrDeadlineExceeded):
			slog.Info("closing an idle connection", "from", from)
		case netflow.Is(message):
			c.reject(OtherVersion, from, errors.New("NetFlow is taken only over UDP"))
		case len(message) > 0: // a stream cannot be trusted past a broken message
			c.rejectMessage(from, message, err)
		}
		return
	}
}

// handshakeTLS returns a TLS session on tcp, and notes the certificates of both ends in peer.
func (l *Listener) handshakeTLS(tcp net.Conn, peer *manifest.Session) (net.Conn, error) {
	cfg := l.tls.Config()
	peer.CollectorCertificate = cfg.Certificates[0].Certificate[0]
	if l.Authenticates() {
		cfg.ClientAuth = tls.RequireAndVerifyClientCert
		cfg.VerifyConnection = func(s tls.ConnectionState) error { return l.checkName(s.PeerCertificates[0]) }
	}
	conn := tls.Server(tcp, cfg)
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout)) // a closed connection fails below
	if err := conn.Handshake(); err != nil {
		return nil, err
	}
	if l.Authenticates() {
		peer.ExporterCertificate = conn.ConnectionState().PeerCertificates[0].Raw
	}
	return conn, checkCertificateSizes(peer)
}

func checkCertificateSizes(peer *manifest.Session) error {
	if max(len(peer.CollectorCertificate), len(peer.ExporterCertificate)) > maxCertificateSize {
		return fmt.Errorf("a certificate is larger than the limit of %d KB", maxCertificateSize>>10)
	}
	return nil
}

// readMessage returns the next IPFIX message, whose sets it has checked. With an error it returns the bytes that it
// has seen, so that the caller can tell what they are. There are none at the orderly end of a stream.
func readMessage(in *bufio.Reader) ([]byte, error) {
	start, err := in.Peek(ipfix.HeaderLength)
	h, headerErr := ipfix.ParseHeader(start)
	if errors.Is(err, io.EOF) || err == nil && headerErr != nil {
		return start, headerErr
	} else if err != nil {
		return start, err
	}
	message := make([]byte, h.Length)
	if n, err := io.ReadFull(in, message); err != nil {
		return message[:n], fmt.Errorf("a message is cut short: %w", err)
	}
	return message, ipfix.CheckSets(message)
}
