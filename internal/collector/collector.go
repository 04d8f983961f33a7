// Package collector receives IPFIX and NetFlow, and stores each transport
// session in files of its own (RFC 5655, 7.3.1).
//
// Each session has a goroutine, so one exporter's disk work or bad input never
// holds up another.
package collector

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
)

// Config says what is received, and how it is stored.
type Config struct {
	Listeners   []*Listener
	Allow       []netip.Prefix // empty allows all
	MaxSessions int
	IdleTimeout time.Duration

	Dir            string
	Compression    filewriter.Compression
	Rotate         time.Duration
	RotateSize     int64
	SyncEvery      time.Duration
	KeepFor        time.Duration // 0 for ever
	KeepSize       int64         // 0 for no limit
	Head           manifest.Head
	MessageDetails bool
	Signer         func() *cms.Identity
}

// Stats counts what a collector has seen. Any goroutine may read it.
type Stats struct {
	Sessions, Messages, Files atomic.Uint64
	Stored, Lost              atomic.Uint64 // flow records
	Gaps                      atomic.Uint64 // in sequence numbers
	Missing                   atomic.Uint64 // in those: records, or packets of NetFlow v9
	Received                  atomic.Uint64 // flow records
	OptionsCut                atomic.Uint64 // sessions with more options than are kept
	Rejected                  [Rejections]atomic.Uint64
	SealedAt, FailedAt        atomic.Int64 // the latest, in seconds since 1970
}

// Rejection is why a datagram, message or connection was not taken.
type Rejection uint8

// The reasons.
const (
	Garbage Rejection = iota
	OtherVersion
	NotAllowed
	OverLimit
	Rejections // the number of reasons
)

func (r Rejection) String() string {
	return [Rejections]string{"malformed", "of another version", "not allowed", "over a limit"}[r]
}

// Key is the reason as a metric's label.
func (r Rejection) Key() string {
	return [Rejections]string{"malformed", "other_version", "not_allowed", "over_limit"}[r]
}

// maxOptions is the memory for the options records in force in all sessions.
const maxOptions = 1 << 30

// Collector is a running collecting process.
type Collector struct {
	Stats Stats

	cfg         Config
	folder      folder
	sockets     []io.Closer
	serve       []func(context.Context)
	running     sync.WaitGroup
	sessions    atomic.Int64 // that are open
	queued      atomic.Int64 // bytes of datagrams that wait for their sessions
	optionsRoom atomic.Int64
	reloads     atomic.Uint64
	position    atomic.Uint64 // in the name of the latest file

	rejectLogs          [Rejections]throttle.Log
	diskLog, contentLog throttle.Log
	gapLog              throttle.Log
}

// Open binds the listeners and calls bound. It then takes the folder over, and
// recovers what a crash left there.
func Open(cfg Config, bound func() error) (_ *Collector, err error) {
	c := &Collector{cfg: cfg}
	c.optionsRoom.Store(maxOptions)
	c.Stats.SealedAt.Store(time.Now().Unix())
	for _, l := range cfg.Listeners {
		if l.scheme == "udp" || l.scheme == "dtls" {
			err = c.bindUDP(l)
		} else {
			err = c.bindStream(l)
		}
		if err != nil {
			c.closeSockets()
			return nil, fmt.Errorf("listen on %v: %w", l, err)
		}
	}
	if err = bound(); err == nil {
		c.folder.lock, err = osfile.LockDir(cfg.Dir)
	}
	if err != nil {
		c.closeSockets()
		return nil, err
	}
	c.folder.collection, err = archive.OpenCollection(archive.Config{Dir: cfg.Dir, Signer: cfg.Signer, KeepFor: cfg.KeepFor, KeepSize: cfg.KeepSize, Head: cfg.Head, Live: true})
	if err != nil {
		c.closeSockets()
		c.folder.lock.Close()
		return nil, err
	}
	c.recover()
	return c, nil
}

// OpenSessions returns how many there are now.
func (c *Collector) OpenSessions() int64 { return c.sessions.Load() }

// failDisk logs a fault of the disk, which counts against the collector's health.
func (c *Collector) failDisk(message string, err error) {
	c.Stats.FailedAt.Store(time.Now().Unix())
	c.diskLog.Warn(message, throttle.Error(err))
}

func (c *Collector) closeSockets() {
	for _, s := range c.sockets {
		_ = s.Close()
	}
}

// signer returns nil unless the exporter has proved who it is.
func (c *Collector) signer(s *manifest.Session) *cms.Identity {
	if s == nil || s.ExporterCertificate == nil {
		return nil
	}
	return c.cfg.Signer()
}

// Run receives until ctx ends, and then seals every file.
func (c *Collector) Run(ctx context.Context) {
	for _, serve := range c.serve {
		c.running.Go(func() { serve(ctx) })
	}
	c.running.Go(func() { c.catchUpUntil(ctx) })
	c.running.Wait()
	c.closeSockets()
	c.closeFolder()
}

// Reload reads the listeners' certificates anew, and ends the open files.
func (c *Collector) Reload() (err error) {
	for _, l := range c.cfg.Listeners {
		err = errors.Join(err, l.tls.Load())
	}
	c.reloads.Add(1)
	return err
}

func (c *Collector) reject(why Rejection, from netip.AddrPort, cause error) {
	c.Stats.Rejected[why].Add(1)
	c.rejectLogs[why].Warn("input is "+why.String(), slog.String("from", from.String()), throttle.Error(cause))
}

func (c *Collector) allows(from netip.AddrPort) bool {
	if len(c.cfg.Allow) == 0 || slices.ContainsFunc(c.cfg.Allow, func(p netip.Prefix) bool { return p.Contains(from.Addr().WithZone("")) }) {
		return true
	}
	c.reject(NotAllowed, from, errors.New("--allow does not name the sender"))
	return false
}

// admit takes a place for a session. The caller gives it back to c.sessions.
func (c *Collector) admit(from netip.AddrPort) bool {
	if c.sessions.Add(1) <= int64(c.cfg.MaxSessions) {
		return true
	}
	c.sessions.Add(-1)
	c.reject(OverLimit, from, fmt.Errorf("%d sessions are open (raise --max-sessions)", c.cfg.MaxSessions))
	return false
}

// rejectMessage names other protocols that are often sent by mistake.
func (c *Collector) rejectMessage(from netip.AddrPort, b []byte, cause error) {
	switch start := string(b[:min(4, len(b))]); {
	case start == "\x00\x00\x00\x05":
		c.reject(OtherVersion, from, errors.New("it is sFlow"))
	case len(start) == 4 && start[0] == 0 && slices.Contains([]byte{1, 7, 8}, start[1]):
		c.reject(OtherVersion, from, fmt.Errorf("it is NetFlow v%d", start[1]))
	case strings.HasPrefix(start, "\x16\x03"):
		c.reject(OtherVersion, from, errors.New("it is TLS (listen on tls://)"))
	case strings.HasPrefix(start, "\x16\xfe"):
		c.reject(OtherVersion, from, errors.New("it is DTLS (listen on dtls://)"))
	default:
		c.reject(Garbage, from, cause)
	}
}
