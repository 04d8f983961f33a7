// Package collector receives IPFIX and NetFlow, and stores each transport
// session in files of its own (RFC 5655, 7.3.1).
//
// Each session has a goroutine, so one exporter's disk work or bad input never
// holds up another.
//
// A file is sealed when it has ended and has got its final name. The files of exporters that proved their identity
// with a certificate are also signed and chained, if the collector has a key. Records that cannot be stored are
// counted, and the count is reported in the tail of a later file.
package collector

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/ship"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/host/throttle"
	"flowprobe/internal/ipfix/manifest"
	"flowprobe/internal/signing/cms"
)

const (
	// tick is how often a goroutine that waits for input checks its timers.
	tick = 100 * time.Millisecond
	// stopGrace is how long a stopping collector goes on reading the datagrams that have arrived.
	stopGrace = 200 * time.Millisecond
	// maxOptionsMemory is the most bytes for the options records in force in all sessions together.
	maxOptionsMemory = 1 << 30
)

// Config says what is received, and how it is stored.
type Config struct {
	Listeners   []*Listener
	Allow       []netip.Prefix // the networks that may send; empty allows all
	MaxSessions int
	IdleTimeout time.Duration // ends a session that sends nothing

	Dir         string
	Compression filewriter.Compression
	Rotate      time.Duration // files end at the multiples of this since 1970
	RotateSize  int64         // a file also ends once it has this many bytes
	SyncEvery   time.Duration // how often an open file is synced to the disk
	KeepFor     time.Duration // the age at which files are deleted; 0 keeps them for ever
	KeepSize    int64         // the most bytes in all files together; 0 for no limit
	// Head is the base of each file's head. Head.Checksums adds a checksum to each message that has room for it.
	Head manifest.Head
	// MessageDetails adds the time of arrival to each message that has room for it.
	MessageDetails bool
	// Signer returns the identity to sign with now, or nil if there is none.
	Signer func() *cms.Identity
	// Shipper gets each sealed file. It may be nil. The caller starts and closes it.
	Shipper *ship.Queue
}

// Collector is a collecting process. The caller of Open calls Run once, which releases everything when it returns.
// Any goroutine may use Stats, OpenSessions and Reload.
type Collector struct {
	Stats Stats

	cfg      Config
	archive  *archive.Archive
	deferred deferredWork
	sockets  []io.Closer
	servers  []func(context.Context) // each serves one of the sockets until its context ends
	running  sync.WaitGroup          // the goroutines of the servers and sessions

	openSessions atomic.Int64
	queuedBytes  atomic.Int64  // in the UDP datagrams that wait for their sessions
	optionsRoom  atomic.Int64  // what is left of maxOptionsMemory
	reloads      atomic.Uint64 // calls of Reload

	rejectLogs                  [Rejections]throttle.Log
	diskLog, contentLog, gapLog throttle.Log
}

// Open binds the listeners and calls bound, in which the caller may drop privileges. It then locks the directory,
// and recovers what a crash left there. Each Listener gets the address that it was bound to.
func Open(cfg Config, bound func() error) (_ *Collector, err error) {
	c := &Collector{cfg: cfg}
	c.optionsRoom.Store(maxOptionsMemory)
	c.Stats.SealedAt.Store(time.Now().Unix())
	for _, l := range cfg.Listeners {
		if l.transport.network == "udp" {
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
		c.archive, err = archive.Open(archive.Config{
			Dir: cfg.Dir, Compression: cfg.Compression, Collector: true, Signer: cfg.Signer, Shipper: cfg.Shipper,
			KeepFor: cfg.KeepFor, KeepSize: cfg.KeepSize, Head: cfg.Head, Live: true,
		})
	}
	if err != nil {
		c.closeSockets()
		return nil, err
	}
	c.deferred.unreported = map[*manifest.Session]uint64{}
	c.reportEarlierLosses()
	return c, nil
}

// addServer registers a bound socket, and the function that Run calls to serve it.
func (c *Collector) addServer(socket io.Closer, serve func(context.Context)) {
	c.sockets = append(c.sockets, socket)
	c.servers = append(c.servers, serve)
}

func (c *Collector) closeSockets() {
	for _, s := range c.sockets {
		_ = s.Close()
	}
}

// Run receives until ctx ends. It then seals every file, closes the sockets and unlocks the directory.
func (c *Collector) Run(ctx context.Context) {
	for _, serve := range c.servers {
		c.running.Go(func() { serve(ctx) })
	}
	c.running.Go(func() { c.maintainUntil(ctx) })
	c.running.Wait()
	c.closeSockets()
	c.closeDirectory()
}

// OpenSessions returns the number of transport sessions that are open now.
func (c *Collector) OpenSessions() int64 { return c.openSessions.Load() }

// Reload reads the listeners' certificates anew, and makes each session end its open file soon.
// A listener whose certificates cannot be read keeps the old ones.
func (c *Collector) Reload() (err error) {
	for _, l := range c.cfg.Listeners {
		err = errors.Join(err, l.tls.Load())
	}
	c.reloads.Add(1)
	return err
}

// allows reports whether Config.Allow lets a sender in, and otherwise counts a rejection.
func (c *Collector) allows(from netip.AddrPort) bool {
	hasSender := func(network netip.Prefix) bool { return network.Contains(from.Addr().WithZone("")) }
	if len(c.cfg.Allow) == 0 || slices.ContainsFunc(c.cfg.Allow, hasSender) {
		return true
	}
	c.reject(NotAllowed, from, errors.New("--allow does not name the sender"))
	return false
}

// admit counts a new session as open, and the caller must decrement openSessions when it ends.
// If Config.MaxSessions are open already, admit counts a rejection instead, and returns false.
func (c *Collector) admit(from netip.AddrPort) bool {
	if c.openSessions.Add(1) <= int64(c.cfg.MaxSessions) {
		return true
	}
	c.openSessions.Add(-1)
	c.reject(OverLimit, from, fmt.Errorf("%d sessions are open (raise --max-sessions)", c.cfg.MaxSessions))
	return false
}
