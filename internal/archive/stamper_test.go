package archive_test

import (
	"net"
	"net/url"
	"testing"
	"time"

	"flowprobe/internal/archive"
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
	store := archive.Config{Dir: t.TempDir(), Signer: Signer(id), Stamper: archive.NewStamper(silentURL)}
	MeterDirectory(t, store, CaptureOf(time.Minute, NewFlows(3)...))
	store.Stamper.Close(true)
	Contains(t, store.Stamper.Stamps().Describe(), "0 stored, 3 missing")

	authority.Outage.Store(2)
	store.Stamper = archive.NewStamper(authority.URL)
	MeterDirectory(t, store, oneFlow)
	Eventually(t, "every token is stored", func() bool { return store.Stamper.Stamps().Pending == 0 })
	store.Stamper.Close(false)
	stamps := store.Stamper.Stamps()
	Equal(t, "tokens stored", stamps.Stored, 4)
	Equal(t, "failed attempts", stamps.Failures, 2)
	o := Trusting(id)
	o.Authorities = authority.Anchors
	_, text := mustVerify(t, o, 1, 4, store.Dir)
	Contains(t, text, "proven up to position 4")

	store.Stamper = nil
	store.KeepFor = time.Nanosecond
	MeterDirectory(t, store, oneFlow)
	Equal(t, "tokens that retention has left", len(Glob(t, store.Dir, "*.tsr")), 0)
}
