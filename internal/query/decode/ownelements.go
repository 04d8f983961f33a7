package decode

// This file lets JSON Lines and IPDR use the names of the enterprise elements that the probe writes. In IPFIX, type
// records define those names. The output of `probe dump` and the messages in Kafka have no type records.

import (
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/ipfix"
)

// ownElements has the enterprise elements that the probe writes. Nothing changes it.
var ownElements = func() map[string]ipfix.Element {
	byName := map[string]ipfix.Element{}
	for _, e := range flowipfix.EnterpriseElements() {
		byName[e.Name] = e
	}
	return byName
}()

// vocabulary is a session's model that falls back on ownElements, so definitions from the user or the input come
// first. An element joins the session when a key first names it, and gets a type record, so that it keeps its name in
// whatever the records are converted to.
type vocabulary struct {
	*ipfix.Model
	undescribed []ipfix.Element // have joined the model, and have no type record yet
}

// FromKey is ipfix.Model.FromKey, with the fallback.
func (v *vocabulary) FromKey(key string) (ipfix.Node, bool) {
	if n, known := v.Model.FromKey(key); known {
		return n, true
	}
	own, isOwn := ownElements[key]
	if !isOwn {
		return ipfix.Node{}, false
	}
	if renamed, known := v.Element(own.ID); known {
		return ipfix.Node{Element: renamed}, renamed.Type == own.Type
	}
	if v.Add(own) != nil { // the model is full
		return ipfix.Node{}, false
	}
	v.undescribed = append(v.undescribed, own)
	return ipfix.Node{Element: own}, true
}

// Names returns the names that FromKey knows.
func (v *vocabulary) Names() []string {
	names := v.Model.Names()
	for _, e := range flowipfix.EnterpriseElements() {
		names = append(names, e.Name)
	}
	return names
}

// describeNew gives the session a type record for each element that has joined since the last call. h is the header
// of the record that is about to use them.
func (v *vocabulary) describeNew(session *ipfix.Session, h ipfix.Header) {
	for _, e := range v.undescribed {
		describe(session, h, e)
	}
	v.undescribed = nil
}

// describe gives a session the type record of e.
func describe(session *ipfix.Session, h ipfix.Header, e ipfix.Element) {
	// A type record is too small to be refused for its length.
	_ = session.Assemble(h, ipfix.TypeRecordScopes, ipfix.TypeRecord(e))
}
