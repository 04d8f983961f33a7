package audit_test

import (
	"errors"
	"os"
	"testing"
	"time"

	"flowprobe/internal/archive"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
)

func TestATokenCoversEveryEarlierFile(t *testing.T) {
	id := Identity(t, "probe")
	authority, stranger := NewAuthority(t, ""), NewAuthority(t, "")
	dir, files := Chain(t, id, 3)
	verify := func(says ...string) {
		t.Helper()
		o := Trusting(id)
		o.Authorities = authority.Anchors
		o.MaxTokenWait = 2 * time.Since(Epoch) // the files have the times of an old capture
		_, text := Verify(t, o, dir)
		Contains(t, text, says...)
	}
	verify("no time-stamp token proves", "FAILED: 1 problem")
	authority.Stamp(t, files[1], "sha512")
	verify("proven up to position 2", "No token covers the later files", "VERIFIED")
	Must(t, os.WriteFile(files[2]+".tsr", Read(t, files[1]+".tsr"), 0o600))
	verify("ALTERED", "3.ipfix: its time-stamp token fails: it is for other content", "FAILED: 1 problem")
	stranger.Stamp(t, files[2], "sha256")
	verify("FOREIGN", "proven up to position 2", "FAILED: 1 problem")
	Must(t, os.Truncate(files[2]+".tsr", 100))
	verify("UNREADABLE", "FAILED: 1 problem")

	// A third file with flows from an hour ahead, which the token of a fourth file covers.
	RemoveSigned(t, files[2])
	Must(t, os.Remove(files[2]+".tsr"))
	Must(t, errors.Join(os.Remove(dir+"/.chain.json"), os.Remove(dir+"/.chain.journal")))
	store := archive.Config{Dir: dir, Signer: Signer(id)}
	MeterDirectory(t, store, traffic.Pcap(traffic.Spaced(time.Now().Add(time.Hour), 0, NewFlows(1)...)))
	MeterDirectory(t, store, CaptureOf(0, NewFlows(1)...))
	authority.Stamp(t, Glob(t, dir, "*4.ipfix")[0], "sha256")
	verify("POSTDATED", "3.ipfix: it claims",
		"the token of flows-20090213T233130Z-0000000004.ipfix", "FAILED: 1 problem")
}
