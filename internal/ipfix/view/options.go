package view

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"sync/atomic"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
)

// MaxOptions is the memory for each of the two kinds of options record: those
// that the reading of flows rests on, and the others. A record takes about 300 bytes.
const MaxOptions = 32 << 20

// Options keeps the options records in force, for a new connection or file that
// needs to be told again. The zero value is ready.
type Options struct {
	Room int // in place of MaxOptions
	// Pool, if it is set, has the bytes that are left for many Options together.
	Pool *atomic.Int64
	// OnLimit, which may be nil, hears once that records are left out.
	OnLimit func(error)

	rows   map[string]*row
	used   [2]int // by kind
	clock  uint64
	isFull bool
	key    []byte
}

type row struct {
	ipfix.Record
	kind int
	told uint64 // when, last
}

const (
	essential = iota
	other
)

func (r *row) cost() int { return 160 + len(r.Data) + 32*len(r.Values) }

// rowIDs tell the rows of a table apart, also where an exporter puts all under one scope.
var rowIDs = []ipfix.ElementID{
	ipfix.SelectorId, ipfix.SamplerId, ipfix.SelectionSequenceId, ipfix.IngressInterface, ipfix.EgressInterface, ipfix.LineCardId, ipfix.PortId,
	ipfix.MeteringProcessId, ipfix.ObservationPointId, ipfix.TemplateId, ipfix.IngressVRFID, ipfix.EgressVRFID, ipfix.VLANId, ipfix.ClassId,
	ipfix.ApplicationId, ipfix.NatPoolId, ipfix.CommonPropertiesId, ipfix.PrivateEnterpriseNumber, ipfix.InformationElementId,
	ipfix.InformationElementIndex, ipfix.OpaqueOctets, ipfix.MPLSTopLabelStackSection,
}

// identify returns what r has in common with the record that it replaces, and its kind.
func (o *Options) identify(r *ipfix.Record) (key []byte, kind int) {
	t := r.Template
	layout := ipfix.Template{Scopes: t.Scopes, Fields: t.Fields}
	o.key = layout.Append(o.key[:0])
	o.key = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(o.key[:0], maphash.Bytes(seed, o.key)), r.Header.Domain)
	kind = other
	for i, f := range t.Fields {
		// A vendor's table leads with its own id.
		if i < t.Scopes || slices.Contains(rowIDs, f.ID) || i == t.Scopes && f.ID.Enterprise() != 0 {
			o.key = ipfix.AppendVariable(o.key, r.Values[i])
		}
		if f.ID == ipfix.SystemInitTimeMilliseconds || f.ID == ipfix.InformationElementDataType || f.ID == ipfix.SelectionSequenceId || slices.Contains(rateElements[:], f.ID) || exporterOf(r) != "" {
			kind = essential
		}
	}
	return o.key, kind
}

// Remember takes in an options record, and reports whether it is news.
func (o *Options) Remember(r *ipfix.Record) bool {
	key, kind := o.identify(r)
	o.clock++
	old := o.rows[string(key)]
	if old != nil && bytes.Equal(old.Data, r.Data) {
		old.told, old.Header, old.Template, old.Session = o.clock, r.Header, r.Template, r.Session
		return false
	}
	if old != nil {
		o.take(kind, -old.cost())
		delete(o.rows, string(key))
	}
	latest := &row{*r, kind, o.clock}
	if o.used[kind]+latest.cost() > cmp.Or(o.Room, MaxOptions) || o.Pool != nil && o.Pool.Load() < int64(latest.cost()) {
		if !o.isFull && o.OnLimit != nil {
			o.OnLimit(fmt.Errorf("more than %d options records are in force: further ones are not repeated in later files", len(o.rows)))
		}
		o.isFull = true
		return true
	}
	if o.rows == nil {
		o.rows = map[string]*row{}
	}
	latest.Record = r.Clone()
	o.rows[string(key)] = latest
	o.take(kind, latest.cost())
	return true
}

func (o *Options) take(kind, bytes int) {
	o.used[kind] += bytes
	if o.Pool != nil {
		o.Pool.Add(-int64(bytes))
	}
}

// Forget drops all records, and gives their room back to the pool.
func (o *Options) Forget() {
	for kind, bytes := range o.used {
		o.take(kind, -bytes)
	}
	o.rows = nil
}

// InForce returns the records, first those that flows need, and each kind as they were told.
func (o *Options) InForce() []ipfix.Record {
	rows := slices.SortedFunc(maps.Values(o.rows), func(a, b *row) int { return cmp.Or(a.kind-b.kind, cmp.Compare(a.told, b.told)) })
	records := make([]ipfix.Record, len(rows))
	for i, r := range rows {
		records[i] = r.Record
	}
	return records
}

// AboutItsFile reports whether r is true only of the file or message that it
// came in: a time window, session details, a checksum, or our head or tail.
// Any other opaqueOctets are kept (RFC 5655, 11.1).
func AboutItsFile(r *ipfix.Record) bool {
	t := r.Template
	has := func(low, high ipfix.ElementID) bool {
		return slices.ContainsFunc(t.Fields, func(f ipfix.Field) bool {
			return f.ID >= low && f.ID <= high && f.ID != ipfix.SessionScope && f.ID != ipfix.MessageScope && f.ID != ipfix.OpaqueOctets
		})
	}
	switch scope := t.Fields[0].ID; {
	case !t.IsOptions():
		return false
	case scope == ipfix.MessageScope:
		return t.Index(ipfix.OpaqueOctets) < 0 || has(ipfix.MessageMD5Checksum, ipfix.MessageMD5Checksum)
	default:
		return scope == ipfix.SessionScope && (has(ipfix.MaxExportSeconds, ipfix.ExporterCertificate) || manifest.From(r) != nil)
	}
}

// IsTemplateRate reports whether r is an options record that gives a rate for a template's id.
func IsTemplateRate(r *ipfix.Record) bool {
	t := r.Template
	return t.IsOptions() && t.Fields[0].ID == ipfix.TemplateId && t.Index(ipfix.SelectorId) < 0 && t.Index(ipfix.SamplerId) < 0 &&
		slices.ContainsFunc(t.Fields, func(f ipfix.Field) bool { return slices.Contains(rateElements[:], f.ID) })
}
