package stamp_test

import (
	"crypto/sha256"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/archive/stamp"
	"flowprobe/internal/host/osfile"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestSealingWaitsForNoAuthorityAndMissedTokensAreMadeUpFor(t *testing.T) {
	t.Parallel()
	id := Identity(t, "probe")
	authority := NewAuthority(t, "")
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	defer func() { _ = silent.Close() }()
	silentURL := &url.URL{Scheme: "http", Host: silent.Addr().String()}
	store := archive.Config{Dir: t.TempDir(), Signer: Signer(id), Stamper: stamp.New(silentURL)}
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(3)...))
	store.Stamper.Close(true)
	Contains(t, store.Stamper.Stamps().Describe(), "0 stored, 3 missing")

	authority.Outage.Store(2)
	store.Stamper = stamp.New(authority.URL)
	MeterDirectory(t, store, CaptureOf(0, NewFlows(1)...))
	Eventually(t, "every token is stored", func() bool { return store.Stamper.Stamps().Pending == 0 })
	store.Stamper.Close(false)
	stamps := store.Stamper.Stamps()
	Equal(t, "tokens stored", stamps.Stored, 4)
	Equal(t, "failed attempts", stamps.Failures, 2)
	o := Trusting(id)
	o.Authorities = authority.Anchors
	_, text := Verify(t, o, store.Dir)
	Contains(t, text, "proven up to position 4", "VERIFIED: 4 files")

	store.Stamper = nil
	store.KeepFor = time.Nanosecond
	MeterDirectory(t, store, CaptureOf(0, NewFlows(1)...))
	Equal(t, "tokens that retention has left", len(Glob(t, store.Dir, "*.tsr")), 0)
}

// stamperBehind returns a Stamper whose requests pass through before, which may answer them itself and return true.
func stamperBehind(t *testing.T, before func(http.ResponseWriter) (answered bool)) *stamp.Stamper {
	authority := NewAuthority(t, "")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !before(w) {
			authority.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return stamp.New(&url.URL{Scheme: "http", Host: server.Listener.Addr().String()})
}

func TestTheNewestFileIsStampedFirstAndTheBacklogIsPaced(t *testing.T) {
	t.Parallel()
	const files, burst = 60, 20
	var isUp atomic.Bool
	stamper := stamperBehind(t, func(w http.ResponseWriter) bool {
		isDown := !isUp.Load()
		if isDown {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		return isDown
	})
	var paths []string
	for range files {
		paths = append(paths, Write(t, "f", nil))
		stamper.Add(paths[len(paths)-1], make([]byte, sha256.Size))
	}
	failures := stamper.Stamps().Failures
	Eventually(t, "the request for an old file is over", func() bool { return stamper.Stamps().Failures > failures })
	isUp.Store(true)
	Eventually(t, "the burst is over", func() bool { return stamper.Stamps().Stored > burst })
	stamper.Close(false)
	stored := int(stamper.Stamps().Stored)
	AtMost(t, "tokens", stored, files-10) // a slow machine gets a few more at the pace
	for i, path := range paths {
		Equal(t, fmt.Sprintf("file %d has a token", i), osfile.Exists(path+".tsr"), i >= files-stored)
	}
	Contains(t, stamper.Stamps().Describe(), "a later file's token covers them")
}

func TestAnAuthorityIsLeftAloneForAsLongAsItAsks(t *testing.T) {
	t.Parallel()
	var requests atomic.Int64
	stamper := stamperBehind(t, func(w http.ResponseWriter) bool {
		requests.Add(1)
		w.Header().Set("Retry-After", "600")
		http.Error(w, "quota exceeded", http.StatusTooManyRequests)
		return true
	})
	stamper.Add(Write(t, "f", nil), make([]byte, sha256.Size))
	Eventually(t, "the first refusal", func() bool { return stamper.Stamps().Failures > 0 })
	stamper.Add(Write(t, "f", nil), make([]byte, sha256.Size))
	stamper.Close(false)
	Equal(t, "requests", requests.Load(), 1)
	Contains(t, stamper.Stamps().Describe(), "2 missing", `"quota exceeded"; it asks to wait 10m0s`)
}
