package top

// This file takes the values for the columns of --show out of a flow.

import (
	"fmt"
	"math"
	"strings"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

// sample is one flow's number for a column.
type sample struct {
	magnitude    uint64
	inBillionths bool // otherwise the magnitude counts whole units, and so do its shares of intervals
	isNegative   bool
	isSet        bool
}

// cell returns a Cell of one value: the sample with another magnitude.
func (s sample) cell(magnitude uint64) group.Cell {
	if !s.isSet {
		return group.Cell{}
	}
	n := group.Whole(magnitude)
	if s.inBillionths {
		n = group.Billionths(magnitude)
	}
	if s.isNegative {
		n = n.Negated()
	}
	return group.Cell{Number: n, Count: 1}
}

// sampleOf converts a number or a time. The result is not set for a float that is no number or is beyond 64 bits, nor
// for a time before 1970.
func sampleOf(v field.Value) sample {
	const mostWithFraction = math.MaxUint64/group.Billion - 1
	switch t := ipfix.Type(v.Kind()); {
	case t.IsUnsigned():
		return sample{magnitude: ipfix.Unsigned(v[1:]), isSet: true}
	case t.IsSigned():
		n := ipfix.Signed(v[1:])
		return sample{magnitude: uint64(max(n, -n)), isNegative: n < 0, isSet: true}
	case isTime(v.Kind()):
		at := v.Time()
		s := sample{magnitude: uint64(at.Unix()), isSet: at.Unix() >= 0}
		if s.magnitude <= mostWithFraction {
			s.magnitude, s.inBillionths = s.magnitude*group.Billion+uint64(at.Nanosecond()), true
		}
		return s
	}
	f := v.Float()
	size := math.Abs(f)
	if size <= mostWithFraction {
		return sample{uint64(math.Round(size * group.Billion)), true, f < 0, true}
	}
	return sample{magnitude: uint64(size), isNegative: f < 0, isSet: size < 1<<64}
}

// counter says which of a view's counts an element may hold as a running total.
type counter struct {
	isOctets bool
	isTotal  bool // it always does; otherwise only if the view has view.HasTotals
}

var counters = map[string]counter{
	"octetTotalCount": {true, true}, "reverseOctetTotalCount": {true, true},
	"packetTotalCount": {false, true}, "reversePacketTotalCount": {false, true},
	"initiatorOctets": {true, false}, "responderOctets": {true, false},
	"initiatorPackets": {false, false}, "responderPackets": {false, false},
}

// reading is how one column is read, and its values for the current direction.
type reading struct {
	*Column
	listColumns [2]int   // for the forward direction and the reply; -1 if the direction has no value
	counter     *counter // nil unless the column adds up one of counters
	hasEnds     bool     // the field stands for either end of a flow

	sample  sample
	members [flow.Sides]field.Value // for distinct; the second is empty unless hasEnds

	kind       field.Kind // of the latest value that was checked
	sawValue   bool       // any flow had the field
	outOfRange uint64     // values that sampleOf could not convert
}

// columnReader reads the values of all columns. One goroutine owns it.
type columnReader struct {
	readings []reading
	list     *field.List
	scaler   *view.Scaler // nil unless elements are to be scaled
	value    field.Value  // scratch space
}

func newColumnReader(columns []Column, isScaled bool) (r columnReader) {
	var names []string
	for i := range columns {
		c := &columns[i]
		read := reading{Column: c, listColumns: [2]int{-1, -1}, hasEnds: c.short != nil && c.short.Ends != nil}
		if c.Field != "" {
			forward, reply := c.directedNames()
			for direction, name := range []string{forward, reply} {
				if name != "" {
					read.listColumns[direction] = len(names)
					names = append(names, name)
				}
			}
			if counter, ok := counters[c.elementName()]; ok && c.isAdditive() {
				read.counter = &counter
			}
			if isScaled && c.short == nil {
				r.scaler = new(view.Scaler)
			}
		}
		r.readings = append(r.readings, read)
	}
	r.list, _ = field.NewList(names, field.Style{}) // parseColumn has checked the names
	return r
}

// read sets the values of the readings for one direction of a record. It fails if a value is of the wrong kind.
func (r *columnReader) read(record *ipfix.Record, viewOf view.Lazy) error {
	v, direction := viewOf(), 0
	if v.IsReply {
		direction = 1
	}
	if r.scaler != nil {
		record = r.scaler.Scale(record, v.Sampling)
	}
	r.list.Load(record, viewOf)
	for i := range r.readings {
		c := &r.readings[i]
		c.sample, c.members[0], c.members[1] = sample{}, c.members[0][:0], c.members[1][:0]
		switch column := c.listColumns[direction]; {
		case c.role == sent || c.role == received:
			c.sample = sample{magnitude: v.Octets, isSet: true}
		case column < 0:
		case v.IsReply && c.short != nil && r.list.Node(column) != nil:
			// An element has taken the short field's name, and its value has counted for the forward direction.
		case c.role == distinct:
			c.members[0] = r.list.AppendValueAt(c.members[0], column, flow.Source)
			if c.hasEnds {
				c.members[1] = r.list.AppendValueAt(c.members[1], column, flow.Destination)
			}
			c.sawValue = c.sawValue || len(c.members[0])+len(c.members[1]) > 0
		default:
			r.value = r.list.AppendValue(r.value[:0], column)
			if err := c.take(r.value, v); err != nil {
				return err
			}
		}
	}
	return nil
}

// take sets the sample from a value, which is empty if the flow v lacks the field.
func (c *reading) take(value field.Value, v *view.Flow) error {
	if len(value) == 0 {
		return nil
	}
	if kind := value.Kind(); !c.sawValue || kind != c.kind {
		if err := c.checkKind(kind); err != nil {
			return err
		} else if c.sawValue && isTime(kind) != isTime(c.kind) {
			return c.mixedKinds()
		}
		c.kind, c.sawValue = kind, true
	}
	if c.sample = sampleOf(value); !c.sample.isSet {
		c.outOfRange++
	}
	if c.counter != nil && (c.counter.isTotal || v.HasAll(view.HasTotals)) {
		// The view has what the record adds to the earlier ones of its flow.
		c.sample.magnitude = v.Packets
		if c.counter.isOctets {
			c.sample.magnitude = v.Octets
		}
	}
	return nil
}

func (c *Column) mixedKinds() error {
	return fmt.Errorf("%s means nothing, since %s is a time in some records and a number in others", c.Name, c.Field)
}

// mayRepeat reports whether the column adds up a running total that views do not turn into increments.
func (c *Column) mayRepeat() bool {
	_, isReduced := counters[c.elementName()]
	return c.isAdditive() && !isReduced && strings.Contains(c.elementName(), "TotalCount")
}
