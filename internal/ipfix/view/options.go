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

// MaxOptions is the memory, in bytes, for each of the two kinds of options record that Options keeps: those that flows
// cannot be interpreted without, and the others. A record takes about 300 bytes.
const MaxOptions = 32 << 20

// Options keeps the options records in force, so that they can be repeated in a new connection or file.
// The zero value is ready. One goroutine owns it, and calls Forget at the end if Pool is set.
type Options struct {
	// Room, unless it is 0, takes the place of MaxOptions.
	Room int
	// Pool, if it is set, is the memory in bytes that is left for many Options together.
	Pool *atomic.Int64
	// OnLimit, which may be nil, is called the first time that a record is left out for want of memory.
	OnLimit func(error)

	rows    map[string]*row // by the key from identify
	used    [2]int          // bytes of memory, by kind
	clock   uint64          // counts the calls of Remember
	wasFull bool
	key     []byte // storage for the result of identify
}

// row is an options record in force: one row of a table that the exporter sends.
type row struct {
	ipfix.Record
	kind     int
	lastSeen uint64 // the clock when the record last came
}

// The kinds of options record. Each has its own room, so that a long table of names cannot crowd out a sampling rate.
const (
	essential = iota // flows cannot be interpreted without it
	informative
)

// rowIDs tell the rows of a table apart, also where an exporter puts all under one scope.
var rowIDs = []ipfix.ElementID{
	ipfix.SelectorId, ipfix.SamplerId, ipfix.SelectionSequenceId,
	ipfix.IngressInterface, ipfix.EgressInterface, ipfix.LineCardId, ipfix.PortId,
	ipfix.MeteringProcessId, ipfix.ObservationPointId, ipfix.TemplateId,
	ipfix.IngressVRFID, ipfix.EgressVRFID, ipfix.VLANId, ipfix.MPLSTopLabelStackSection,
	ipfix.ClassId, ipfix.ApplicationId, ipfix.NatPoolId, ipfix.CommonPropertiesId,
	ipfix.PrivateEnterpriseNumber, ipfix.InformationElementId, ipfix.InformationElementIndex, ipfix.OpaqueOctets,
}

func isRatePart(f ipfix.Field) bool { return slices.Contains(rateElements[:], f.ID) }

// describesSampling reports whether a field gives a sampling rate or a method.
func describesSampling(f ipfix.Field) bool {
	return isRatePart(f) || slices.Contains(methodElements[:], f.ID)
}

// isEssential reports whether a field of an options record tells how to interpret flows.
func isEssential(f ipfix.Field) bool {
	switch f.ID {
	case ipfix.SystemInitTimeMilliseconds, ipfix.InformationElementDataType, ipfix.SelectionSequenceId:
		return true
	}
	return describesSampling(f)
}

// identify returns the kind of r, and a key that r shares with the record that it replaces: its template's fields
// (but not the template id), its domain, its scope and its row ids. The key is valid until the next call.
func (o *Options) identify(r *ipfix.Record) (key []byte, kind int) {
	t := r.Template
	withoutID := ipfix.Template{Scopes: t.Scopes, Fields: t.Fields}
	o.key = withoutID.Append(o.key[:0])
	templateHash := maphash.Bytes(seed, o.key)
	o.key = binary.BigEndian.AppendUint64(o.key[:0], templateHash)
	o.key = binary.BigEndian.AppendUint32(o.key, r.Header.Domain)
	for i, f := range t.Fields {
		isVendorRowID := i == t.Scopes && f.ID.Enterprise() != 0 // a vendor's table starts with an id of its own
		if i < t.Scopes || slices.Contains(rowIDs, f.ID) || isVendorRowID {
			o.key = ipfix.AppendVariable(o.key, r.Values[i])
		}
	}
	if slices.ContainsFunc(t.Fields, isEssential) || exporterOf(r) != "" || IsBoundary(r) {
		return o.key, essential
	}
	return o.key, informative
}

// Remember keeps a copy of an options record, in place of the record that it replaces. It reports false if the record
// only repeats one in force. A record for which there is no room is not kept, but still ends the one that it replaces.
func (o *Options) Remember(r *ipfix.Record) bool {
	key, kind := o.identify(r)
	o.clock++
	old := o.rows[string(key)]
	if old != nil && bytes.Equal(old.Data, r.Data) {
		old.lastSeen = o.clock
		old.Header = r.Header
		old.Template = r.Template
		old.Session = r.Session
		return false
	}
	if old != nil {
		o.charge(kind, -old.CloneSize())
		delete(o.rows, string(key))
	}
	size := r.CloneSize()
	if o.used[kind]+size > cmp.Or(o.Room, MaxOptions) || o.Pool != nil && o.Pool.Load() < int64(size) {
		if !o.wasFull && o.OnLimit != nil {
			o.OnLimit(fmt.Errorf("more than %d options records are in force: "+
				"further ones are not repeated in later files", len(o.rows)))
		}
		o.wasFull = true
		return true
	}
	if o.rows == nil {
		o.rows = map[string]*row{}
	}
	o.rows[string(key)] = &row{r.Clone(), kind, o.clock}
	o.charge(kind, size)
	return true
}

// charge counts bytes as used by a kind of record. A negative number gives them back.
func (o *Options) charge(kind, bytes int) {
	o.used[kind] += bytes
	if o.Pool != nil {
		o.Pool.Add(-int64(bytes))
	}
}

// Forget drops all records, and gives their room back to the pool.
func (o *Options) Forget() {
	for kind, bytes := range o.used {
		o.charge(kind, -bytes)
	}
	o.rows = nil
}

// InForce returns the records in force: first those that flows need, and within each kind in the order in which they
// last came. The slice is the caller's; the records' data must not be changed.
func (o *Options) InForce() []ipfix.Record {
	rows := slices.SortedFunc(maps.Values(o.rows), func(a, b *row) int {
		return cmp.Or(a.kind-b.kind, cmp.Compare(a.lastSeen, b.lastSeen))
	})
	records := make([]ipfix.Record, len(rows))
	for i, r := range rows {
		records[i] = r.Record
	}
	return records
}

// AboutItsFile reports whether r is true only of the file or message that it came in: a time window, session details,
// a checksum, or the head or tail of one of the probe's files. Such a record must not be copied to another file.
// Any other record of opaqueOctets is to be kept (RFC 5655, 11.1).
func AboutItsFile(r *ipfix.Record) bool {
	t := r.Template
	if !t.IsOptions() {
		return false
	}
	switch t.Fields[0].ID {
	case ipfix.MessageScope:
		return t.Index(ipfix.OpaqueOctets) < 0 || t.Index(ipfix.MessageMD5Checksum) >= 0
	case ipfix.SessionScope:
		return slices.ContainsFunc(t.Fields, isFileMetadata) || manifest.From(r) != nil
	}
	return false
}

// isFileMetadata reports whether f is one of the elements with which RFC 5655 describes a file, and is neither a scope
// nor opaque. They have consecutive numbers.
func isFileMetadata(f ipfix.Field) bool {
	switch f.ID {
	case ipfix.SessionScope, ipfix.MessageScope, ipfix.OpaqueOctets:
		return false
	}
	return f.ID >= ipfix.MaxExportSeconds && f.ID <= ipfix.ExporterCertificate
}

// IsTemplateRate reports whether r is an options record that gives a sampling rate for a template id.
func IsTemplateRate(r *ipfix.Record) bool {
	t := r.Template
	if !t.IsOptions() || t.Fields[0].ID != ipfix.TemplateId {
		return false
	}
	namesSampler := t.Index(ipfix.SelectorId) >= 0 || t.Index(ipfix.SamplerId) >= 0
	return !namesSampler && slices.ContainsFunc(t.Fields, isRatePart)
}
