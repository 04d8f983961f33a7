package flowipfix

import (
	"slices"
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Describe writes the options records that a reader needs before any flow: the sampling interval, the timeouts,
// the types of enterprise elements and the names of all interfaces.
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

// NameInterfaces writes an options record for each interface that is new since the last call. An interface that
// was deleted and recreated is new, since its index has changed.
func (e *Encoder) NameInterfaces() {
	if e.cfg.Interfaces == nil {
		return
	}
	current := e.cfg.Interfaces()
	for _, in := range current {
		if !slices.Contains(e.named, in) {
			// Collectors expect a name of fixed length. The kernel's limit is 16.
			name := make([]byte, 16)
			copy(name, in.Name)
			ipfix.NewBuilder(interfaceTemplate, 1).
				Unsigned(ipfix.IngressInterface, uint64(in.Index)).
				Fixed(ipfix.InterfaceName, name).
				Add(e.Writer)
		}
	}
	e.named = current
}

// aboutDomain begins an options record whose scope is the observation domain.
func (e *Encoder) aboutDomain(templateID uint16) *ipfix.Builder {
	return ipfix.NewBuilder(templateID, 1).Unsigned(ipfix.ObservationDomainId, uint64(e.cfg.Domain))
}

// Statistics are the totals of one output since the probe started.
type Statistics struct {
	Messages, Records, Octets uint64     // handed to the output
	Ignored                   uint64     // frames that the kernel dropped, or that were malformed
	IgnoredDuring             Window     // from the first ignored frame to the last
	NotSent                   flow.Tally // flows that the output lost
	NotSentDuring             Window     // from the first lost flow to the last
}

// Statistics writes the records of RFC 7011, 4.1 to 4.3. The octets of ignored
// packets are left out, since the kernel doesn't report them.
func (e *Encoder) Statistics(s *Statistics) {
	e.aboutDomain(meteringTemplate).
		Unsigned(ipfix.ExportedMessageTotalCount, s.Messages).
		Unsigned(ipfix.ExportedFlowRecordTotalCount, s.Records).
		Unsigned(ipfix.ExportedOctetTotalCount, s.Octets).
		Add(e.Writer)

	ignored := e.aboutDomain(meteringLossTemplate).Unsigned(ipfix.IgnoredPacketTotalCount, s.Ignored)
	e.writeLoss(ignored, s.IgnoredDuring)

	notSent := ipfix.NewBuilder(exportLossTemplate, 1).
		Unsigned(ipfix.ExportingProcessId, 1).
		Unsigned(ipfix.NotSentFlowTotalCount, s.NotSent.Records).
		Unsigned(ipfix.NotSentPacketTotalCount, s.NotSent.Packets).
		Unsigned(ipfix.NotSentOctetTotalCount, s.NotSent.Octets)
	e.writeLoss(notSent, s.NotSentDuring)
}

// writeLoss completes a reliability record with the times of the first and the last loss, and writes it.
func (e *Encoder) writeLoss(b *ipfix.Builder, during Window) {
	b.Unsigned(ipfix.ObservationTimeMilliseconds, uint64(during.Start)/1e6).
		Unsigned(ipfix.ObservationTimeMilliseconds, uint64(during.End)/1e6).
		Add(e.Writer)
}
