package monitor

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
)

// Server is bound before privileges are dropped, and serves afterwards.
// Without an address it does nothing.
type Server struct {
	Address  string
	listener net.Listener
}

// Bind takes the address.
func (s *Server) Bind() (err error) {
	if s.Address == "" {
		return nil
	}
	if s.listener, err = net.Listen("tcp", s.Address); err != nil {
		return fmt.Errorf("serve metrics: %w", err)
	}
	return nil
}

// Serve goes on until the process ends.
func (s *Server) Serve(handler http.Handler) {
	if s.listener == nil {
		return
	}
	server := &http.Server{Handler: handler, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10}
	go func() { _ = server.Serve(netutil.LimitListener(s.listener, 64)) }()
	slog.Info("serving metrics", "on", s.listener.Addr().String())
}
