package view_test

import (
	"encoding/binary"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// BenchmarkFirewallEvents views and reduces the records of an ASA. Every second connection has two updates.
func BenchmarkFirewallEvents(b *testing.B) {
	const start = 1773144000000
	event := ipfix.NewBuilder(256, 0).Unsigned(ipfix.FirewallEvent, 0).Unsigned(ipfix.FlowId, 0).
		Unsigned(ipfix.InitiatorOctets, 0).
		Unsigned(ipfix.SourceIPv4Address, 1).Unsigned(ipfix.DestinationIPv4Address, 2).
		Unsigned(ipfix.FlowStartMilliseconds, start).Unsigned(ipfix.ObservationTimeMilliseconds, start+1)
	r := &ipfix.Record{Template: &event.Template, Data: event.Data, Session: &ipfix.Session{Exporter: "192.0.2.1"}}
	cycle := []struct {
		event      view.Event
		id, octets uint64
	}{{view.FlowUpdated, 0, 100}, {view.FlowUpdated, 0, 100}, {view.FlowDeleted, 0, 200}, {view.FlowDeleted, 1, 100}}
	var viewer view.Viewer
	var totals view.Totals
	b.ReportAllocs()
	for i := uint64(0); b.Loop(); i++ {
		next := cycle[i%4]
		r.Data[0] = byte(next.event)
		binary.BigEndian.PutUint64(r.Data[1:], i/4*2+next.id)
		binary.BigEndian.PutUint64(r.Data[9:], next.octets)
		totals.Reduce(viewer.View(r))
	}
}
