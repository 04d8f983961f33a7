package flowipfix

import (
	"time"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// Config holds what every stream of a probe has in common.
type Config struct {
	Domain uint32
	Sample uint32 // one packet in so many is metered
	// Interfaces returns the interfaces as they are now. It may be nil.
	Interfaces                 func() []Interface
	ActiveTimeout, IdleTimeout time.Duration
	Nanoseconds                bool           // instead of milliseconds
	Metadata                   flow.AppFields // that records may have
}

// Interface is an interface's name and the index that records give for it.
type Interface struct {
	Index uint32
	Name  string
}

// precision returns the part of a shape that the configuration decides.
func (c *Config) precision() shape {
	if c.Nanoseconds {
		return hasNanos
	}
	return 0
}

// maxRecord is more than the longest record without metadata, with the longest lists.
const maxRecord = 1024

// MaxBatchSize is more than the messages of one flow.Batch take, even if each
// record brings a template, and the batch is full of metadata.
const MaxBatchSize = 2*maxRecord*flow.BatchSize + 1<<20

// Encoder writes the flows of one transport session. One goroutine owns it.
type Encoder struct {
	*ipfix.Writer
	Window Window // of all flows so far
	// Shortened counts the records that went without their metadata.
	Shortened uint64

	cfg       Config
	templates [shapes]*ipfix.Template
	metadata  metadataTemplates
	pending   flow.Tally  // in the open message
	named     []Interface // in the latest options records
	scratch   []byte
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
		i += e.encodePlainRun(b.Records[i+1:])
	}
}

// encodePlainRun writes the leading records that are of plain IPv4 on Ethernet, as far
// as they can join the open set, and returns their number. It is a short cut for EncodeRecord.
func (e *Encoder) encodePlainRun(records []flow.Record) (n int) {
	s := hasMACs | e.cfg.precision()
	if e.templates[s] == nil {
		return 0
	}
	room := e.Spare(e.templates[s])
	total, window := e.pending, e.Window
	for ; n < len(records) && cap(room)-len(room) >= plainSize && isPlain(&records[n]); n++ {
		r := &records[n]
		room = room[:len(room)+plainSize]
		s.putPlain((*[plainSize]byte)(room[len(room)-plainSize:]), r)
		total.Add(flow.Tally{Records: 1, Packets: r.Packets, Octets: r.Octets})
		window.Add(r.Start, r.End)
	}
	e.Extend(len(room), n)
	e.pending, e.Window = total, window
	return n
}

// EncodeRecord writes r, a record of b.
func (e *Encoder) EncodeRecord(b *flow.Batch, r *flow.Record) {
	s := shapeOf(r) | e.cfg.precision()
	if e.templates[s] == nil {
		e.templates[s] = s.template()
	}
	switch spare := e.Spare(e.templates[s]); {
	case r.MetadataAt != 0 && e.encodeWithMetadata(s, b, r):
	case cap(spare) >= maxRecord:
		e.Extend(len(s.appendRecord(spare, b, r)), 1)
	default:
		e.Write(e.templates[s], s.appendRecord(e.scratch[:0], b, r))
	}
	e.pending.Add(b.Tally(r))
	e.Window.Add(r.Start, r.End)
}
