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
	for i := range b.Records {
		e.EncodeRecord(b, &b.Records[i])
	}
}

// EncodeRecord writes r, a record of b.
func (e *Encoder) EncodeRecord(b *flow.Batch, r *flow.Record) {
	s := shapeOf(r) | e.cfg.precision()
	if e.templates[s] == nil {
		e.templates[s] = s.template()
	}
	switch spare := e.Spare(e.templates[s], maxRecord); {
	case r.MetadataAt != 0 && e.encodeWithMetadata(s, b, r):
	case spare != nil:
		e.Extend(len(s.appendRecord(spare, b, r)))
	default:
		e.Write(e.templates[s], s.appendRecord(e.scratch[:0], b, r))
	}
	e.pending.Add(b.Tally(r))
	e.Window.Add(r.Start, r.End)
}
