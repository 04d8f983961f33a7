package flowipfix

import (
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// The ids of the options templates.
const (
	samplingTemplate = ipfix.MinTemplateID + iota
	timeWindowTemplate
	interfaceTemplate
	timeoutTemplate
	meteringTemplate
	meteringLossTemplate
	exportLossTemplate
	sessionTemplate
	noteTemplate
	checksumTemplate
	typeTemplate
)

// Describe writes the options records that a reader needs before any flow.
func (e *Encoder) Describe() {
	// Element 34 on its own is the one form that all common collectors
	// understand, and some drop flows that have no rate.
	e.aboutDomain(samplingTemplate).
		Unsigned(ipfix.SamplingInterval, uint64(max(e.cfg.Sample, 1))).
		Add(e.Writer)
	wholeSeconds := func(d time.Duration) uint64 { return uint64((d + time.Second - 1) / time.Second) }
	e.aboutDomain(timeoutTemplate).
		Unsigned(ipfix.FlowActiveTimeout, wholeSeconds(e.cfg.ActiveTimeout)).
		Unsigned(ipfix.FlowIdleTimeout, wholeSeconds(e.cfg.IdleTimeout)).
		Add(e.Writer)
	e.describeElements()
	e.named = nil
	e.NameInterfaces()
}

// NameInterfaces writes a record for each interface that is new since the last
// call. An interface that was created again has a new index.
func (e *Encoder) NameInterfaces() {
	if e.cfg.Interfaces == nil {
		return
	}
	now := e.cfg.Interfaces()
	for _, in := range now {
		if !slices.Contains(e.named, in) {
			// Collectors expect a name of fixed length. The kernel's limit is 16.
			name := make([]byte, 16)
			copy(name, in.Name)
			ipfix.NewBuilder(interfaceTemplate, 1).Unsigned(ipfix.IngressInterface, uint64(in.Index)).Fixed(ipfix.InterfaceName, name).Add(e.Writer)
		}
	}
	e.named = now
}

func (e *Encoder) aboutDomain(templateID uint16) *ipfix.Builder {
	return ipfix.NewBuilder(templateID, 1).Unsigned(ipfix.ObservationDomainId, uint64(e.cfg.Domain))
}

// Statistics are the totals of one output since the probe started.
type Statistics struct {
	Messages, Records, Octets uint64 // handed to the output
	Ignored                   uint64 // frames that the kernel dropped, or that were malformed
	IgnoredDuring             Window
	NotSent                   flow.Tally
	NotSentDuring             Window
}

// Statistics writes the records of RFC 7011, 4.1 to 4.3. The octets of ignored
// packets are left out, since the kernel doesn't tell them.
func (e *Encoder) Statistics(s *Statistics) {
	during := func(b *ipfix.Builder, w Window) {
		b.Unsigned(ipfix.ObservationTimeMilliseconds, uint64(w.Start)/1e6).Unsigned(ipfix.ObservationTimeMilliseconds, uint64(w.End)/1e6).Add(e.Writer)
	}
	e.aboutDomain(meteringTemplate).
		Unsigned(ipfix.ExportedMessageTotalCount, s.Messages).
		Unsigned(ipfix.ExportedFlowRecordTotalCount, s.Records).
		Unsigned(ipfix.ExportedOctetTotalCount, s.Octets).
		Add(e.Writer)
	during(e.aboutDomain(meteringLossTemplate).Unsigned(ipfix.IgnoredPacketTotalCount, s.Ignored), s.IgnoredDuring)
	during(ipfix.NewBuilder(exportLossTemplate, 1).
		Unsigned(ipfix.ExportingProcessId, 1).
		Unsigned(ipfix.NotSentFlowTotalCount, s.NotSent.Records).
		Unsigned(ipfix.NotSentPacketTotalCount, s.NotSent.Packets).
		Unsigned(ipfix.NotSentOctetTotalCount, s.NotSent.Octets), s.NotSentDuring)
}
