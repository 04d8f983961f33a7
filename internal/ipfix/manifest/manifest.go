// Package manifest defines what our files say about themselves where IANA has
// no elements: a head in the first message and a tail in the last. Each is a
// line of JSON in an opaqueOctets record. docs/files.md describes the format,
// which later releases must go on reading; so some JSON keys differ from the names
// of their fields. The package also has the names of files, and their chain links.
package manifest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"flowprobe/internal/ipfix"
)

// Format is the version of the format that this release writes, and the latest that it can verify.
const Format = 1

// Note is the JSON object in a record: it has either a head or a tail.
type Note struct {
	Format int   `json:"flowprobe"`
	Head   *Head `json:"head,omitempty"`
	Tail   *Tail `json:"tail,omitempty"`
}

// Head is what is known when a file is begun.
type Head struct {
	// Chain is nil for a file of no chain, and under ChainInTail.
	Chain *Chain `json:"chain,omitempty"`
	// ChainInTail says that the file's place in the chain is in its tail. A collector's
	// files end in another order than they begin, so their place is known only then.
	ChainInTail bool `json:"linked,omitempty"`
	// Origin is set under ChainInTail. Release a24f148 did not set it.
	Origin *Origin `json:"origin,omitempty"`
	// Checksums says that every message has a checksum, so a message without one is damaged.
	Checksums bool `json:"checksums"`
	// Checkpointed says that the writer authenticated each message with its key as it
	// wrote it, so that a recovery signs nothing else. Release 546c46b did not.
	Checkpointed bool `json:"marked,omitempty"`
	// Unauthenticated says that the file was recovered without checkpoints. Anyone may have
	// written all that follows this head, a tail included.
	Unauthenticated bool     `json:"unvouched,omitempty"`
	Version         string   `json:"version"` // of the probe
	Host            string   `json:"host"`
	Meter           *Meter   `json:"meter,omitempty"`
	Session         *Session `json:"session,omitempty"` // set only in a collector's file
}

// Exporter names who saw the file's flows: the host of a meter's file, or the exporter's
// address for a collector's file. It is "" for a collector's file that has no exporter.
func (h *Head) Exporter() string {
	if h.Session == nil {
		return h.Host
	}
	if !h.Session.Exporter.IsValid() {
		return ""
	}
	return h.Session.Exporter.Addr().WithZone("").String()
}

// Session is the transport session whose messages a collector's file holds.
type Session struct {
	Transport string         `json:"transport"` // udp, tcp, sctp, tls or dtls
	Version   uint8          `json:"version"`   // 10, or 5 or 9 for NetFlow
	Exporter  netip.AddrPort `json:"exporter"`
	Collector netip.AddrPort `json:"collector"`
	// ExporterCertificate is there only if the exporter has proved that it holds the
	// key. Both certificates are in DER.
	ExporterCertificate  []byte `json:"exporterCertificate,omitempty"`
	CollectorCertificate []byte `json:"collectorCertificate,omitempty"`
}

// Gaps counts the jumps in an exporter's sequence numbers.
type Gaps struct {
	Count   uint64 `json:"count"`
	Missing uint64 `json:"missing"` // records, or packets of NetFlow v9
}

// Chain is a file's place in the chain of its directory.
type Chain struct {
	ID       string `json:"id"`       // 32 hex digits, the same in all files of the chain
	Position uint64 `json:"position"` // from 1
	Previous string `json:"previous"` // SHA-256 of the file before, in hex; empty at position 1
	Name     string `json:"name"`     // of this file
}

// Origin says where a chain stood when a collector began a file for it. The file's checkpoints cover it, so a recovery
// can tell the file from one of another chain, and from a copy of one that has been sealed since.
type Origin struct {
	ChainID      string `json:"chain"`
	NextPosition uint64 `json:"nextPosition"`
}

// Meter has the settings of the metering process that wrote a file.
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
	// FilterLists are the files that Filter names, as they were when the process started.
	FilterLists []FilterList `json:"filterLists,omitempty"`
}

// FilterList identifies a file of values that a filter has read.
type FilterList struct {
	Name   string `json:"name"` // without the directory
	Values int    `json:"values"`
	SHA256 string `json:"sha256"` // of the file, in hex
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
	// Quarantined counts the files that the probe has quarantined, unsigned, since the file before.
	Quarantined uint64 `json:"setAside,omitempty"`
	// SealedAt is the host's time when a file of a chain was finished.
	SealedAt time.Time `json:"sealedAt,omitzero"`
	Retention
	// Period has the counters of a meter's file.
	Period *Period `json:"period,omitempty"`
	// A collector's file has the remaining fields, and no Period.
	Chain       *Chain          `json:"chain,omitempty"`
	LostRecords uint64          `json:"lostRecords,omitempty"`
	Gaps        map[uint32]Gaps `json:"sequenceGaps,omitempty"` // by observation domain
	// CollectingSince is when the run began that wrote a chained file, in whole seconds. A recovered file lacks it.
	CollectingSince time.Time `json:"collectingSince,omitzero"`
}

// Retention says which files of its chain the probe has deleted, or is about to.
type Retention struct {
	// RetainedFrom is the first position that retention keeps. It is 0 if
	// retention was never on.
	RetainedFrom uint64 `json:"retainedFrom,omitempty"`
	// OnTrust has a later position, if the probe had to go by files of other keys to reach it.
	OnTrust *OnTrust `json:"retainedOnTrust,omitempty"`
}

// OnTrust is a first retained position that rests on the sizes and times of files which
// other keys have signed. It holds for a verifier who trusts all of those keys.
type OnTrust struct {
	From uint64   `json:"from"`
	Keys []string `json:"keys"` // SHA-256 of each SubjectPublicKeyInfo, in hex
}

// MaxNote is the most bytes of JSON in a note, which has to fit one message.
const MaxNote = 60_000

// Record returns the options record that carries n, with Format filled in. It fails if
// the note is longer than MaxNote.
func (n Note) Record(templateID uint16) (*ipfix.Builder, error) {
	n.Format = Format
	text, err := json.Marshal(n)
	if len(text) > MaxNote {
		err = fmt.Errorf("the description of the file takes %d bytes, and the limit is %d", len(text), MaxNote)
	}
	record := ipfix.NewBuilder(templateID, 1).Unsigned(ipfix.SessionScope, 0)
	return record.Variable(ipfix.OpaqueOctets, append(text, '\n')), err
}

// From returns the note in r, or nil if r is another kind of record or its JSON is malformed.
func From(r *ipfix.Record) *Note {
	if len(r.Values) != 2 {
		return nil
	}
	if fields := r.Template.Fields; fields[0].ID != ipfix.SessionScope || fields[1].ID != ipfix.OpaqueOctets {
		return nil
	}
	var n Note
	if !bytes.HasPrefix(r.Values[1], []byte(`{"flowprobe":`)) || json.Unmarshal(r.Values[1], &n) != nil {
		return nil
	}
	return &n
}
