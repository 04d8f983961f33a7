package collector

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
	handshakeTimeout = 10 * time.Second
	maxCertificate   = 8 << 10
)

func (c *Collector) bindStream(l *Listener) error {
	listen := func(address string) (net.Listener, error) { return net.Listen(l.network(), address) }
	if l.scheme == "sctp" { // each stream's messages come whole, so they read as those of TCP do
		listen = sctp.Listen
	}
	socket, err := listen(l.address)
	if err != nil {
		return err
	}
	l.address = socket.Addr().String()
	c.sockets, c.serve = append(c.sockets, socket), append(c.serve, func(ctx context.Context) {
		defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
		for ctx.Err() == nil {
			conn, err := socket.Accept()
			if err != nil { // out of descriptors, perhaps
				time.Sleep(tick)
			} else if from := addressOf(conn.RemoteAddr()); c.allows(from) && c.admit(from) {
				c.running.Go(func() { c.serveStream(ctx, l, conn.(*net.TCPConn)) })
			} else {
				_ = conn.Close()
			}
		}
	})
	return nil
}

func addressOf(a net.Addr) netip.AddrPort { return unmapped(a.(*net.TCPAddr).AddrPort()) }

func (c *Collector) serveStream(ctx context.Context, l *Listener, tcp *net.TCPConn) {
	defer c.sessions.Add(-1)
	defer func() { _ = tcp.Close() }()
	// Closing the reading side lets what has arrived be read to its end.
	defer context.AfterFunc(ctx, func() {
		_ = tcp.CloseRead()
		time.AfterFunc(10*grace, func() { _ = tcp.Close() })
	})()
	peer := &manifest.Session{Transport: l.scheme, Version: ipfix.Version, Exporter: addressOf(tcp.RemoteAddr()), Collector: addressOf(tcp.LocalAddr())}
	var conn net.Conn = tcp
	if l.tls != nil {
		cfg := l.tls.Config()
		peer.CollectorCertificate = cfg.Certificates[0].Certificate[0]
		if l.Authenticates() {
			cfg.ClientAuth = tls.RequireAndVerifyClientCert
			cfg.VerifyConnection = func(s tls.ConnectionState) error { return l.checkName(s.PeerCertificates[0]) }
		}
		server := tls.Server(tcp, cfg)
		if err := handshake(server, l, peer); err != nil {
			c.reject(NotAllowed, peer.Exporter, err)
			return
		}
		conn = server
	}
	inbox := make(chan []byte, 4)
	var storing sync.WaitGroup
	storing.Go(func() { c.store(peer, inbox) })
	defer storing.Wait()
	defer close(inbox)
	for in := bufio.NewReader(conn); ; {
		_ = conn.SetReadDeadline(time.Now().Add(c.cfg.IdleTimeout)) // a closed connection fails below
		message, err := readMessage(in)
		switch {
		case err == nil:
			inbox <- message
			continue
		case errors.Is(err, os.ErrDeadlineExceeded):
			slog.Info("closing an idle connection", "from", peer.Exporter)
		case netflow.Is(message):
			c.reject(OtherVersion, peer.Exporter, errors.New("NetFlow is taken only over UDP"))
		case len(message) > 0: // a stream cannot be trusted past a broken message
			c.rejectMessage(peer.Exporter, message, err)
		}
		return
	}
}

func handshake(conn *tls.Conn, l *Listener, peer *manifest.Session) error {
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout)) // a closed connection fails below
	if err := conn.Handshake(); err != nil {
		return err
	}
	if l.Authenticates() {
		peer.ExporterCertificate = conn.ConnectionState().PeerCertificates[0].Raw
	}
	return checkCertificateSizes(peer)
}

func checkCertificateSizes(peer *manifest.Session) error {
	if max(len(peer.CollectorCertificate), len(peer.ExporterCertificate)) > maxCertificate {
		return fmt.Errorf("a certificate is larger than the limit of %d KB", maxCertificate>>10)
	}
	return nil
}

// readMessage returns what it has read, also with an error.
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
