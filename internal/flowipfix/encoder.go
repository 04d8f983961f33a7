package flowipfix

import (
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Config holds what every stream of a probe has in common.
type Config struct {
	Domain uint32 // the observation domain id
	Sample uint32 // the sampling interval: one packet in Sample is metered; 0 means 1
	// Interfaces returns the interfaces as they are now. It may be nil.
	Interfaces                 func() []Interface
	ActiveTimeout, IdleTimeout time.Duration
	Nanoseconds                bool           // times are in nanoseconds instead of milliseconds
	Metadata                   flow.AppFields // the application fields that records may have
}

// Interface is an interface's name and the index that records give for it.
type Interface struct {
	Index uint32
	Name  string
}

// precision returns the part of a layout that the configuration decides.
func (c *Config) precision() layout {
	if c.Nanoseconds {
		return hasNanos
	}
	return 0
}

// maxRecord bounds the length of a record without metadata, with the longest lists. It leaves room for
// what an encodeFunc may write past its fields.
const maxRecord = 1024

// MaxBatchSize bounds the bytes of the messages for one flow.Batch, even if each record brings a template and
// the batch is full of metadata.
const MaxBatchSize = 2*maxRecord*flow.BatchSize + 1<<20

// Encoder writes the flows of one transport session. One goroutine owns it, and calls Flush to emit the last
// message. It allocates only when a record needs a new template, or a buffer has to grow.
type Encoder struct {
	*ipfix.Writer
	// Window spans all flows that were encoded so far.
	Window Window
	// Shortened counts the records that lost their metadata because the session had no template id left.
	Shortened uint64

	cfg        Config
	formats    formats
	lastLayout layout      // of the latest record
	pending    flow.Tally  // the flows in the open message
	named      []Interface // the interfaces that options records have named
	scratch    []byte      // for a record that cannot be built in the open message
}

// NewEncoder returns an Encoder that calls emit with each message, of at most
// maxSize bytes, and the flows in it. The message is valid until emit returns.
func NewEncoder(cfg Config, maxSize int, emit func(message []byte, flows flow.Tally)) *Encoder {
	e := &Encoder{cfg: cfg, scratch: make([]byte, 0, maxRecord)}
	e.Writer = ipfix.NewWriter(cfg.Domain, maxSize, func(message []byte) {
		emit(message, e.pending)
		e.pending = flow.Tally{}
	})
	return e
}

// Encode writes all records of b.
func (e *Encoder) Encode(b *flow.Batch) {
	for i := 0; i < len(b.Records); i++ {
		e.EncodeRecord(b, &b.Records[i])
		if e.lastLayout&^hasNanos == hasMACs {
			i += e.encodePlainRun(b.Records[i+1:])
		}
	}
}

// encodePlainRun is the fast path of Encode. It writes the leading records for which isPlain holds, which
// have commonGroup alone, as far as they surely fit in the open set. It returns their number.
func (e *Encoder) encodePlainRun(records []flow.Record) (n int) {
	l := hasMACs | e.cfg.precision()
	room := e.Spare(&e.formats.base(l).template)
	for ; n < len(records) && cap(room)-len(room) >= maxCommonSize && isPlain(&records[n]); n++ {
		r := &records[n]
		e.pending.Packets += r.Packets
		e.pending.Octets += r.Octets
		e.Window.Add(r.Start, r.End)
		room = appendCommon(room, record{Record: r, layout: l})
	}
	e.Extend(len(room), n)
	e.pending.Records += uint64(n)
	return n
}

// EncodeRecord writes r, a record of b.
func (e *Encoder) EncodeRecord(b *flow.Batch, r *flow.Record) {
	e.lastLayout = layoutOf(r) | e.cfg.precision()
	current := record{r, b, e.lastLayout}
	var f *format
	if r.MetadataAt == 0 && current.layout < baseLayouts { // the usual case, without a call
		f = e.formats.byBaseLayout[current.layout]
	}
	if f == nil {
		f = e.formatFor(current)
	}
	if spare := e.Spare(&f.template); cap(spare) >= maxRecord && r.MetadataAt == 0 {
		e.Extend(len(f.appendRecord(spare, current)), 1)
	} else {
		e.scratch = f.appendRecord(e.scratch[:0], current)
		e.Write(&f.template, e.scratch)
	}
	e.pending.Add(b.Tally(r))
	e.Window.Add(r.Start, r.End)
}

// formatFor returns the format of any record. If the session has no template id left for it, formatFor returns
// the format of the record's base layout, and counts the record as shortened.
func (e *Encoder) formatFor(r record) *format {
	key := formatKey{layout: r.layout}
	if r.MetadataAt != 0 {
		key.appFields = r.batch.MetadataOf(r.Record).Fields()
	}
	if key.appFields != 0 || key.isExtended() {
		if f := e.formats.hashed(key); f != nil {
			return f
		}
		e.Shortened++
	}
	return e.formats.base(r.layout % baseLayouts)
}
