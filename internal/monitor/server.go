package monitor

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
)

// Server is the HTTP server for metrics and health. It works in two steps, so that it can be bound
// before privileges are dropped, and serve afterwards. Without an Address it does nothing.
type Server struct {
	Address  string
	listener net.Listener
}

// Bind starts to listen on Address.
func (s *Server) Bind() (err error) {
	if s.Address == "" {
		return nil
	}
	if s.listener, err = net.Listen("tcp", s.Address); err != nil {
		return fmt.Errorf("serve metrics: %w", err)
	}
	return nil
}

// Serve starts a goroutine that serves up to 64 connections at a time until the process ends. It
// does nothing unless Bind has opened a listener.
func (s *Server) Serve(handler http.Handler) {
	if s.listener == nil {
		return
	}
	server := &http.Server{
		Handler:        handler,
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   10 * time.Second,
		IdleTimeout:    2 * time.Minute,
		MaxHeaderBytes: 16 << 10,
	}
	go func() { _ = server.Serve(netutil.LimitListener(s.listener, 64)) }()
	slog.Info("serving metrics", "on", s.listener.Addr().String())
}
