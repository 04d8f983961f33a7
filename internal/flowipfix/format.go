package flowipfix

import (
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
)

// formatKey identifies a format.
type formatKey struct {
	layout    layout
	appFields flow.AppFields
}

// format is the template of one layout with one set of application fields, and the steps that encode its records.
type format struct {
	template ipfix.Template
	steps    []encodeFunc
}

// newFormat selects the key's rows from fieldGroups and appElements.
func newFormat(key formatKey, templateID uint16) *format {
	f := &format{template: ipfix.Template{ID: templateID}}
	for _, group := range fieldGroups {
		if group.when(key.layout) {
			f.template.Fields = append(f.template.Fields, group.templateFields(key.layout)...)
			f.steps = append(f.steps, group.encode)
		}
	}
	for appField := range key.appFields.All {
		f.template.Fields = append(f.template.Fields, appTemplateFields[appField])
	}
	if key.appFields != 0 {
		f.steps = append(f.steps, appendMetadata)
	}
	return f
}

// appendRecord appends r, encoded by the format's template, to a slice with room for maxRecord more bytes.
func (f *format) appendRecord(b []byte, r record) []byte {
	for _, step := range f.steps {
		b = step(b, r)
	}
	return b
}

// formats holds the formats of one transport session, each made when a record first needs it. The zero value
// is ready.
type formats struct {
	byBaseLayout [baseLayouts]*format  // those with a fixed template id
	byKey        map[formatKey]*format // those with a hashed one
	ids          hashedIDs
}

// base returns the format of a base layout without application fields.
func (s *formats) base(l layout) *format {
	if s.byBaseLayout[l] == nil {
		s.byBaseLayout[l] = newFormat(formatKey{layout: l}, fixedTemplateID(l))
	}
	return s.byBaseLayout[l]
}

// hashed returns the format of a key that has no fixed template id, or nil if the session has no id left for it.
func (s *formats) hashed(key formatKey) *format {
	if f := s.byKey[key]; f != nil {
		return f
	}
	id, ok := s.ids.assign(key)
	if !ok {
		return nil
	}
	if s.byKey == nil {
		s.byKey = map[formatKey]*format{}
	}
	f := newFormat(key, id)
	s.byKey[key] = f
	return f
}
