package convert

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress/zstd"

	"flowprobe/internal/host/version"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
)

const (
	rowGroup = 1 << 19
	rowBatch = 256
	// replyColumn marks the row of a biflow's other direction.
	replyColumn = "reply"
)

// parquetWriter gives each direction of a flow a row.
type parquetWriter struct {
	out     *parquet.GenericWriter[struct{}] // the schema is ours, and rows come ready
	columns []column
	fields  *field.List
	rows    []parquet.Row
	bytes   []byte // that the rows point into
	value   field.Value
	back    view.Flow
	err     error
}

func (o *output) asParquet(cfg *Config) error {
	columns := parquetColumns(cfg.Columns, cfg.Found)
	schema, keys := inOrder{Group: parquet.Group{}}, make([]string, len(columns))
	for i, c := range columns {
		schema.add(c.name, c.node())
		keys[i] = c.key
	}
	schema.add(replyColumn, parquet.Leaf(parquet.BooleanType))
	fields, err := field.NewList(keys, field.Style{})
	if err != nil {
		return err
	}
	w := &parquetWriter{columns: columns, fields: fields, out: parquet.NewGenericWriter[struct{}](o, parquet.NewSchema("flow", schema),
		parquet.Compression(&zstd.Codec{}), parquet.MaxRowsPerRowGroup(rowGroup), parquet.CreatedBy("flowprobe", version.String(), ""))}
	backOf := func() *view.Flow { return &w.back }
	o.encode = func(r *ipfix.Record, viewOf view.Lazy) {
		if viewOf == nil {
			return
		}
		w.add(r, viewOf, false)
		if viewOf().Reply(&w.back) {
			w.add(r, backOf, true)
		}
		o.err = cmp.Or(o.err, w.err)
	}
	o.end = func() {
		w.flush()
		o.err = cmp.Or(o.err, w.err, w.out.Close())
	}
	return nil
}

func (w *parquetWriter) add(r *ipfix.Record, viewOf view.Lazy, isReply bool) {
	w.fields.Load(r, viewOf)
	w.rows = slices.Grow(w.rows, 1)[:len(w.rows)+1]
	row := w.rows[len(w.rows)-1][:0]
	for i := range w.columns {
		c, n := &w.columns[i], w.fields.Node(i)
		switch w.value = w.value[:0]; {
		case c.short != nil:
			w.value = c.short.AppendValue(w.value, viewOf())
		case n == nil || isReply: // the elements are those of the record, and stand once
		case c.isList:
			row = w.appendMembers(row, i, n)
			continue
		default:
			w.value = w.fields.AppendValue(w.value, i)
		}
		row = w.appendCell(row, i)
	}
	w.rows[len(w.rows)-1] = append(row, parquet.BooleanValue(isReply).Level(0, 0, len(w.columns)))
	if len(w.rows) == rowBatch {
		w.flush()
	}
}

// The definition levels of a column: it is null; it has a value, or an empty list; it has a member.
const (
	isNull = iota
	isThere
	isMember
)

func (w *parquetWriter) appendCell(row parquet.Row, i int) parquet.Row {
	switch v := w.value; {
	case len(v) == 0:
		return append(row, parquet.NullValue().Level(0, isNull, i))
	case v.Kind() != field.Numbers:
		return append(row, w.convert(&w.columns[i], v).Level(0, isThere, i))
	case len(v) == 1:
		return append(row, parquet.NullValue().Level(0, isThere, i))
	}
	for at := 1; at < len(w.value); at += 4 {
		row = append(row, parquet.Int64Value(int64(ipfix.Unsigned(w.value[at:at+4]))).Level(min(at-1, 1), isMember, i))
	}
	return row
}

func (w *parquetWriter) appendMembers(row parquet.Row, i int, list *ipfix.Node) parquet.Row {
	if len(list.Members) == 0 {
		return append(row, parquet.NullValue().Level(0, isThere, i))
	}
	for at, m := range list.Members {
		w.value = field.AppendScalar(w.value[:0], m.Type, m.Value)
		row = append(row, w.convert(&w.columns[i], w.value).Level(min(at, 1), isMember, i))
	}
	return row
}

func (w *parquetWriter) convert(c *column, v field.Value) parquet.Value {
	start, t := len(w.bytes), ipfix.Type(v.Kind())
	switch c.storage {
	case asInt32:
		return parquet.Int32Value(int32(integer(v)))
	case asInt64, asUint64:
		return parquet.Int64Value(integer(v))
	case asDouble:
		return parquet.DoubleValue(v.Float())
	case asTimestamp:
		return parquet.Int64Value(v.Time().UnixMicro())
	case asBoolean:
		return parquet.BooleanValue(v[1] == 1)
	case asBinary:
		w.bytes = append(w.bytes, v[1:]...)
	default:
		if t == ipfix.TypeString {
			w.bytes = append(w.bytes, bytes.ToValidUTF8(v[1:], []byte("\ufffd"))...)
		} else {
			w.bytes = w.fields.Style.Append(w.bytes, v, 0)
		}
	}
	return parquet.ByteArrayValue(w.bytes[start:])
}

// integer gives a time in nanoseconds as their count.
func integer(v field.Value) int64 {
	switch t := ipfix.Type(v.Kind()); {
	case t.IsSigned():
		return ipfix.Signed(v[1:])
	case t.IsTime():
		return v.Time().UnixNano()
	}
	return int64(ipfix.Unsigned(v[1:]))
}

func (w *parquetWriter) flush() {
	if w.err == nil {
		_, w.err = w.out.WriteRows(w.rows)
	}
	w.rows, w.bytes = w.rows[:0], w.bytes[:0]
}
