package capability

import (
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestRootIsNeverToldToRunAsRoot(t *testing.T) {
	Equal(t, "a user", remedy([]Capability{NetRaw}, false), "run as root or grant CAP_NET_RAW")
	Equal(t, "root", remedy([]Capability{BPF, Perfmon, NetAdmin}, true),
		"grant CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, which this container or service withholds")
	for _, isRoot := range []bool{false, true} {
		if text := remedy(nil, isRoot); strings.Contains(text, "root") {
			t.Errorf("with all capabilities, the remedy mentions root: %s", text)
		}
	}
}

func TestCapabilitiesAreBackAfterWithout(t *testing.T) {
	Root(t)
	Must(t, Without(func() error {
		Equal(t, "missing meanwhile", len(Missing(NetRaw, BPF)), 2)
		return nil
	}))
	Equal(t, "missing afterwards", len(Missing(NetRaw, BPF)), 0)
}
