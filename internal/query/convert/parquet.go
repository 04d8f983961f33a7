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
	rowsPerGroup = 1 << 19
	rowsPerBatch = 256 // are passed to the library at once
	// maxDictionary is the size of a column's dictionary from which the rest of the row group is written plain.
	maxDictionary = 1 << 20
	// maxPageText is how many bytes of strings and binary values, in all columns, end the open pages. The library
	// looks at a dictionary's size only at the end of a page, and 65,000 long strings could come before that.
	maxPageText = 8 << 20
)

// parquetWriter writes a row for each direction of each flow.
type parquetWriter struct {
	out      *parquet.GenericWriter[struct{}] // it has no row type, since the schema and the rows are built here
	columns  []column                         // in the order of the file
	fields   *field.List                      // has the key of each column
	rows     []parquet.Row                    // the current batch
	bytes    []byte                           // the strings and binary values that rows point into
	pageText int                              // the bytes of the batches since the pages were last ended
	value    field.Value                      // of the current cell
	reply    view.Flow                        // the reverse direction of the current biflow
	err      error                            // the first from out
}

// encodeAsParquet sets up an encoder that writes flows as Parquet and skips options records.
func (o *output) encodeAsParquet(cfg *Config) error {
	columns := parquetColumns(cfg.Columns, cfg.Found)
	schema := orderedGroup{Group: parquet.Group{}}
	keys := make([]string, len(columns))
	for i, c := range columns {
		schema.add(c.name, c.node())
		keys[i] = c.key
	}
	fields, err := field.NewList(keys, field.Style{})
	if err != nil {
		return err
	}
	out := parquet.NewGenericWriter[struct{}](o,
		parquet.NewSchema("flow", schema),
		parquet.Compression(&zstd.Codec{}),
		// The library's own choice, DELTA_LENGTH_BYTE_ARRAY, is refused by fastparquet and other readers.
		parquet.DefaultEncodingFor(parquet.ByteArray, &parquet.RLEDictionary),
		parquet.DictionaryMaxBytes(maxDictionary),
		parquet.DataPageVersion(1), // fastparquet fails on lists in pages of version 2
		parquet.MaxRowsPerRowGroup(rowsPerGroup),
		parquet.CreatedBy("flowprobe", version.String(), ""),
	)
	w := &parquetWriter{out: out, columns: columns, fields: fields}
	viewOfReply := func() *view.Flow { return &w.reply }
	o.encode = func(r *ipfix.Record, viewOf view.Lazy) {
		if viewOf == nil {
			return
		}
		w.addRow(r, viewOf, false)
		if viewOf().Reply(&w.reply) {
			w.addRow(r, viewOfReply, true)
		}
		o.err = cmp.Or(o.err, w.err)
	}
	o.end = func() {
		w.flush()
		o.err = cmp.Or(o.err, w.err, w.out.Close())
	}
	return nil
}

// addRow adds the row for one direction of a flow to the batch.
func (w *parquetWriter) addRow(r *ipfix.Record, viewOf view.Lazy, isReply bool) {
	w.fields.Load(r, viewOf)
	w.rows = slices.Grow(w.rows, 1)[:len(w.rows)+1]
	row := w.rows[len(w.rows)-1][:0] // reuses the memory of an earlier batch's row
	for i := range w.columns {
		c, n := &w.columns[i], w.fields.Node(i)
		w.value = w.value[:0]
		switch {
		case c.isReply:
			row = append(row, parquet.BooleanValue(isReply).Level(0, 0, i))
			continue
		case c.short != nil:
			w.value = c.short.AppendValue(w.value, viewOf())
		case n == nil || isReply: // null: a record's elements appear only in its forward row
		case c.isList:
			row = w.appendMembers(row, i, n)
			continue
		default:
			w.value = w.fields.AppendValue(w.value, i)
		}
		row = w.appendCell(row, i)
	}
	w.rows[len(w.rows)-1] = row
	if len(w.rows) == rowsPerBatch {
		w.flush()
	}
}

// Parquet's definition levels, as the columns here use them.
const (
	levelNull    = iota
	levelPresent // a value, or an empty list
	levelMember  // a member of a list
)

// appendCell appends w.value to a row as column i. A Numbers or a Pair value becomes a list.
func (w *parquetWriter) appendCell(row parquet.Row, i int) parquet.Row {
	switch v := w.value; {
	case len(v) == 0:
		return append(row, parquet.NullValue().Level(0, levelNull, i))
	case v.Kind() == field.Pair:
		first, second := v.Members()
		row = append(row, w.convert(&w.columns[i], first).Level(0, levelMember, i))
		if len(second) > 0 {
			row = append(row, w.convert(&w.columns[i], second).Level(1, levelMember, i))
		}
		return row
	case v.Kind() != field.Numbers:
		return append(row, w.convert(&w.columns[i], v).Level(0, levelPresent, i))
	case len(v) == 1:
		return append(row, parquet.NullValue().Level(0, levelPresent, i))
	}
	for at := 1; at < len(w.value); at += 4 {
		member := parquet.Int64Value(int64(ipfix.Unsigned(w.value[at : at+4])))
		repetition := min(at-1, 1) // 0 for the first member
		row = append(row, member.Level(repetition, levelMember, i))
	}
	return row
}

// appendMembers appends a basicList to a row as column i.
func (w *parquetWriter) appendMembers(row parquet.Row, i int, list *ipfix.Node) parquet.Row {
	if len(list.Members) == 0 {
		return append(row, parquet.NullValue().Level(0, levelPresent, i))
	}
	for at, m := range list.Members {
		w.value = field.AppendScalar(w.value[:0], m.Type, m.Value)
		row = append(row, w.convert(&w.columns[i], w.value).Level(min(at, 1), levelMember, i))
	}
	return row
}

// convert returns a value in the storage type of its column. Strings and binary values stay valid until the next
// flush.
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

// integer returns the value of an integer, or the nanoseconds since 1970 of a time.
func integer(v field.Value) int64 {
	switch t := ipfix.Type(v.Kind()); {
	case t.IsSigned():
		return ipfix.Signed(v[1:])
	case t.IsTime():
		return v.Time().UnixNano()
	}
	return int64(ipfix.Unsigned(v[1:]))
}

// flush passes the batch to the library.
func (w *parquetWriter) flush() {
	if w.err == nil {
		_, w.err = w.out.WriteRows(w.rows)
	}
	w.pageText += len(w.bytes)
	if w.pageText >= maxPageText {
		w.pageText = 0
		for _, c := range w.out.ColumnWriters() {
			w.err = cmp.Or(w.err, c.Flush())
		}
	}
	w.rows, w.bytes = w.rows[:0], w.bytes[:0]
}
