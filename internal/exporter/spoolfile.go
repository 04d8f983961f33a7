package exporter

import (
	"bytes"
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// read returns the whole messages of a file. It fails only if the disk does.
func (s *spool) read(number int64) (messages []*queuedMessage, err error) {
	var flows flow.Tally
	var tallier view.Tallier
	complain := func(err error) { slog.Warn("a spool file is damaged", "file", s.path(number), "error", err) }
	r := filereader.Reader{
		WholeOnly: true,
		OnRecord:  func(r *ipfix.Record) { flows.Add(tallier.Tally(r)) },
		OnMessage: func(m []byte) {
			messages, flows = append(messages, &queuedMessage{data: slices.Clone(m), flows: flows, spooled: true}), flow.Tally{}
		},
		OnDamage: func(d *filereader.Damage) { complain(d) },
	}
	content, err := osfile.Read(s.disk, s.path(number), maxSpoolFile)
	if osfile.IsFault(err) {
		return nil, fmt.Errorf("read %s: %w", s.path(number), err)
	}
	if err = cmp.Or(err, r.Read(bytes.NewReader(committed(content)))); err != nil {
		complain(err)
	}
	return messages, nil
}

// committed leaves out what extend had not finished.
func committed(content []byte) []byte {
	for rest := content; len(rest) >= 2; {
		if rest[0]|rest[1] == 0 {
			return content[:len(content)-len(rest)]
		}
		h, err := ipfix.ParseHeader(rest)
		if err != nil || h.Length > len(rest) {
			break // the reader tells of the damage
		}
		rest = rest[h.Length:]
	}
	return content
}

// extend appends to a file, all or nothing, and syncs. The first message gets its
// version number last, so that nothing that a power cut tore is ever sent.
func (s *spool) extend(f *spoolFile, content []byte) error {
	flag := os.O_WRONLY
	if f.size == 0 {
		flag |= os.O_CREATE | os.O_EXCL
	}
	file, err := s.disk.Open(s.path(f.number), flag, filewriter.Mode)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it is synced or taken back
	write := func(b []byte, at int64) error {
		_, err := file.WriteAt(b, at)
		return cmp.Or(err, file.Sync())
	}
	if err = write(content[2:], f.size+2); err == nil {
		err = cmp.Or(write(content[:2], f.size), s.disk.SyncDir(s.dir))
	}
	if err != nil {
		_ = file.Truncate(f.size) // or else oldest leaves out the rest
		return err
	}
	f.size, s.size = f.size+int64(len(content)), s.size+int64(len(content))
	return nil
}
