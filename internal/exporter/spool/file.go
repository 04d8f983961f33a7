package spool

// This file reads and writes one file of a spool.

import (
	"bytes"
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// versionLength is the length of the version number with which an IPFIX message starts.
const versionLength = 2

// read returns the whole messages of a file. Damage is logged and skipped, so read fails only if the disk does.
func (s *Spool) read(number int64) (messages []*delivery.Message, err error) {
	path := s.path(number)
	var flows flow.Tally // of the current message
	var tallier view.Tallier
	warn := func(err error) { slog.Warn("a spool file is damaged", "file", path, "error", err) }
	r := filereader.Reader{
		WholeOnly: true,
		OnRecord:  func(r *ipfix.Record) { flows.Add(tallier.Tally(r)) },
		OnMessage: func(m []byte) {
			messages = append(messages, &delivery.Message{Data: slices.Clone(m), Flows: flows, Spooled: true})
			flows = flow.Tally{}
		},
		OnDamage: func(d *filereader.Damage) { warn(d) },
	}
	content, err := osfile.Read(s.disk, path, maxFileSize)
	if osfile.IsFault(err) {
		return nil, fmt.Errorf("read %s: %w", path, err)
	}
	decodeErr := r.Read(bytes.NewReader(committed(content)))
	if err = cmp.Or(err, decodeErr); err != nil {
		warn(err)
	}
	return messages, nil
}

// committed returns a file's content up to the first message whose version is zero. That message starts a write
// that extend did not finish.
func committed(content []byte) []byte {
	for rest := content; len(rest) >= versionLength; {
		if rest[0]|rest[1] == 0 {
			return content[:len(content)-len(rest)]
		}
		h, err := ipfix.ParseHeader(rest)
		if err != nil || h.Length > len(rest) {
			break // the reader reports the damage
		}
		rest = rest[h.Length:]
	}
	return content
}

// extend appends messages to a file, all or nothing, and syncs it. It creates a file that is still empty.
// The first message gets its version number last, so that nothing that a power cut tore is ever sent.
func (s *Spool) extend(f *queuedFile, content []byte) error {
	flag := os.O_WRONLY
	if f.size == 0 {
		flag |= os.O_CREATE | os.O_EXCL
	}
	file, err := s.disk.Open(s.path(f.number), flag, filewriter.Mode)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // by then the content is synced or cut off
	writeAndSync := func(b []byte, at int64) error {
		_, err := file.WriteAt(b, at)
		return cmp.Or(err, file.Sync())
	}
	if err = writeAndSync(content[versionLength:], f.size+versionLength); err == nil {
		err = cmp.Or(writeAndSync(content[:versionLength], f.size), s.disk.SyncDir(s.dir))
	}
	if err != nil {
		_ = file.Truncate(f.size) // if this fails too, TakeOldest leaves out the surplus
		return err
	}
	f.size += int64(len(content))
	s.size += int64(len(content))
	return nil
}
