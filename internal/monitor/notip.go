package monitor

import (
	"cmp"
	"log/slog"
	"strings"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/meter"
	"flowprobe/internal/packet"
)

// framesToJudge is how many frames of a live link it takes to tell what they mostly are.
const framesToJudge = 100

// notIPWatch warns, once in a run, when most frames have a header that the decoder does not know.
type notIPWatch struct {
	before meter.Stats // as of the latest judgement
	warned bool
}

// judge looks at the frames since the latest judgement, once there are atLeast of them. It warns if
// most are not IP, unless those are largely routine frames such as ARP.
func (w *notIPWatch) judge(s *meter.Stats, atLeast uint64) {
	frames := s.Received - min(w.before.Received, s.Received)
	if w.warned || frames < atLeast {
		return
	}
	notIP := s.Fates[packet.NotIP] - w.before.Fates[packet.NotIP]
	foreign := s.Foreign - w.before.Foreign
	w.before = *s
	w.warned = 2*notIP > frames && 2*foreign > notIP
	if w.warned {
		slog.Warn("most frames are not IP, so their traffic is not metered",
			"ethertypes", cmp.Or(describeTypes(s), "the link has none"),
			"remedy", "if a switch adds a header of its own, have it strip that on the mirror port")
	}
}

// describeTypes names the commonest EtherTypes among the frames that are not IP.
func describeTypes(s *meter.Stats) string {
	var parts []string
	rest := s.Fates[packet.NotIP]
	for _, c := range s.NotIPTypes.Sorted() {
		parts = append(parts, units.Count(c.Frames())+" of "+c.Type().String())
		rest -= c.Frames()
	}
	if parts != nil && rest > 0 {
		parts = append(parts, units.Counted(rest, "other"))
	}
	return strings.Join(parts, ", ")
}
