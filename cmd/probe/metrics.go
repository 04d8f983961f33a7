package main

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
)

// metricsServer is bound before privileges are dropped, and serves afterwards.
// Without an address it does nothing.
type metricsServer struct {
	address  string
	listener net.Listener
}

func (s *metricsServer) check() error {
	if _, _, err := net.SplitHostPort(s.address); s.address != "" && err != nil {
		return usageError("--metrics must be HOST:PORT or :PORT, such as 127.0.0.1:9739")
	}
	return nil
}

func (s *metricsServer) bind() (err error) {
	if s.address == "" {
		return nil
	}
	if s.listener, err = net.Listen("tcp", s.address); err != nil {
		return fmt.Errorf("serve metrics: %w", err)
	}
	return nil
}

// serve goes on until the process ends.
func (s *metricsServer) serve(handler func() http.Handler) {
	if s.listener == nil {
		return
	}
	server := &http.Server{Handler: handler(), ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10}
	go func() { _ = server.Serve(netutil.LimitListener(s.listener, 64)) }()
	slog.Info("serving metrics", "on", s.listener.Addr().String())
}
