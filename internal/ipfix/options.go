package ipfix

import (
	"bytes"
	"slices"
)

// The most options records, and the longest one, that Options keeps.
const (
	maxOptions    = 256
	maxOptionSize = 400
)

// Options keeps the latest options record of each scope, for a new connection
// or file that needs to be told again.
type Options []Record

// Remember takes in an options record, and reports whether it is news.
func (o *Options) Remember(r *Record) bool {
	scopes := r.Template.Scopes
	at := slices.IndexFunc(*o, func(old Record) bool {
		return old.Header.Domain == r.Header.Domain && old.Template.ID == r.Template.ID &&
			old.Template.SameLayout(r.Template) && slices.EqualFunc(old.Values[:scopes], r.Values[:scopes], bytes.Equal)
	})
	switch {
	case len(r.Data) > maxOptionSize:
	case at >= 0 && bytes.Equal((*o)[at].Data, r.Data):
		return false
	case at >= 0:
		(*o)[at] = r.Clone()
	default:
		*o = append((*o)[max(0, len(*o)+1-maxOptions):], r.Clone())
	}
	return true
}

// AboutItsFile reports whether r is true only of the file or message that it
// came in: a time window, session details, a checksum or a note.
func (r *Record) AboutItsFile() bool {
	ofFiles := func(f Field) bool { // the elements of RFC 5655
		return f.ID >= MaxExportSeconds && f.ID <= ExporterCertificate && f.ID != SessionScope
	}
	t := r.Template
	return t.IsOptions() && (t.Fields[0].ID == MessageScope || t.Fields[0].ID == SessionScope && slices.ContainsFunc(t.Fields, ofFiles))
}
