// Package manifest defines what our files say about themselves where IANA has
// no elements: a head in the first message and a tail in the last. Each is a
// line of JSON in an opaqueOctets record. docs/files.md describes the format,
// which later releases must go on reading.
package manifest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"flowprobe/internal/ipfix"
)

// Format is the version of the format.
const Format = 1

// Note is a head or a tail.
type Note struct {
	Format int   `json:"flowprobe"`
	Head   *Head `json:"head,omitempty"`
	Tail   *Tail `json:"tail,omitempty"`
}

// Head is what is known when a file is begun.
type Head struct {
	Chain *Chain `json:"chain,omitempty"`
	// ChainInTail says that the chain is in the tail: a collector's files end in another order than they begin.
	ChainInTail bool `json:"linked,omitempty"`
	// Checksums says that every message has one, so one that lacks it is damaged.
	Checksums bool `json:"checksums"`
	// Checkpointed says that the writer vouched for each message as it wrote it, so
	// that a recovery signs nothing else. Early releases did not.
	Checkpointed bool `json:"marked,omitempty"`
	// Unauthenticated says that the file was recovered without marks. Anyone may have
	// written all that follows this head, a tail included.
	Unauthenticated bool     `json:"unvouched,omitempty"`
	Version         string   `json:"version"`
	Host            string   `json:"host"`
	Meter           *Meter   `json:"meter,omitempty"`
	Session         *Session `json:"session,omitempty"`
}

// Exporter returns the address or the host's name of who saw the file's flows.
func (h *Head) Exporter() string {
	if h.Session == nil {
		return h.Host
	} else if !h.Session.Exporter.IsValid() {
		return ""
	}
	return h.Session.Exporter.Addr().WithZone("").String()
}

// Session is the transport session that a collector's file is of.
type Session struct {
	Transport string         `json:"transport"` // udp, tcp, sctp, tls or dtls
	Version   uint8          `json:"version"`   // 10, or 5 or 9 for NetFlow
	Exporter  netip.AddrPort `json:"exporter"`
	Collector netip.AddrPort `json:"collector"`
	// ExporterCertificate is there only if the exporter has proved that it has its key.
	ExporterCertificate  []byte `json:"exporterCertificate,omitempty"`
	CollectorCertificate []byte `json:"collectorCertificate,omitempty"`
}

// Gaps counts the jumps in an exporter's sequence numbers.
type Gaps struct {
	Count   uint64 `json:"count"`
	Missing uint64 `json:"missing"` // records, or packets of NetFlow v9
}

// Chain is a file's place among those of its folder.
type Chain struct {
	ID       string `json:"id"`
	Position uint64 `json:"position"` // from 1
	Previous string `json:"previous"` // SHA-256 of the file before, in hex
	Name     string `json:"name"`     // of this file
}

// Meter is the settings of the metering process.
type Meter struct {
	Interfaces    []string `json:"interfaces,omitempty"`
	Captures      []string `json:"captures,omitempty"`
	ActiveTimeout float64  `json:"activeTimeoutSeconds"`
	IdleTimeout   float64  `json:"idleTimeoutSeconds"`
	MaxFlows      int      `json:"maxFlows"`
	Decap         string   `json:"decap"`
	TunnelPorts   string   `json:"tunnelPorts"`
	Filter        string   `json:"filter"`
	Sample        uint32   `json:"sample"`
	Dedup         float64  `json:"dedupSeconds"`
	Biflow        bool     `json:"biflow"`
	Apps          []string `json:"apps,omitempty"`
	Overload      string   `json:"overload,omitempty"` // of live capture
	MaxNewFlows   int      `json:"maxNewFlows,omitempty"`
}

// Tail is what is known when a file is finished.
type Tail struct {
	// Recovered says that the next start finished the file. It has a Period only
	// if the run that began it could note one.
	Recovered bool   `json:"recovered"`
	Records   uint64 `json:"records"` // flow records in the file
	// LossUnknown says that records may have been lost, since the file before,
	// that nobody could count.
	LossUnknown bool `json:"lossUnknown,omitempty"`
	// Quarantined counts the files that the probe has found since then, and would not sign.
	Quarantined uint64 `json:"setAside,omitempty"`
	// SealedAt is the host's time when a file of a chain was finished.
	SealedAt time.Time `json:"sealedAt,omitzero"`
	Retention
	Period *Period `json:"period,omitempty"`
	// A collector's file has these in place of a Period.
	Chain       *Chain          `json:"chain,omitempty"`
	LostRecords uint64          `json:"lostRecords,omitempty"`
	Gaps        map[uint32]Gaps `json:"sequenceGaps,omitempty"` // by domain
}

// Retention says which files of its chain the probe deletes.
type Retention struct {
	// RetainedFrom is the first position that retention keeps. It is 0 if
	// retention was never on.
	RetainedFrom uint64 `json:"retainedFrom,omitempty"`
	// OnTrust is a later position, for which the probe had to go by files of other keys.
	OnTrust *OnTrust `json:"retainedOnTrust,omitempty"`
}

// OnTrust holds for whoever trusts all of its keys.
type OnTrust struct {
	From uint64   `json:"from"`
	Keys []string `json:"keys"` // SHA-256 of each SubjectPublicKeyInfo, in hex
}

// MaxNote is the longest note.
const MaxNote = 60_000

// Record returns the options record that carries n.
func (n Note) Record(templateID uint16) (*ipfix.Builder, error) {
	n.Format = Format
	text, err := json.Marshal(n)
	if len(text) > MaxNote {
		err = fmt.Errorf("the description of the file takes %d bytes, and the limit is %d", len(text), MaxNote)
	}
	return ipfix.NewBuilder(templateID, 1).Unsigned(ipfix.SessionScope, 0).Variable(ipfix.OpaqueOctets, append(text, '\n')), err
}

// From returns the note in r, or nil if r is another kind of record.
func From(r *ipfix.Record) *Note {
	if len(r.Values) != 2 || r.Template.Fields[0].ID != ipfix.SessionScope || r.Template.Fields[1].ID != ipfix.OpaqueOctets {
		return nil
	}
	var n Note
	if !bytes.HasPrefix(r.Values[1], []byte(`{"flowprobe":`)) || json.Unmarshal(r.Values[1], &n) != nil {
		return nil
	}
	return &n
}
