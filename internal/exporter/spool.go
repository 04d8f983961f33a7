package exporter

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"flowprobe/internal/filereader"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// MinSpoolSize is the least size limit of a spool.
const MinSpoolSize = 1 << 20

const (
	spoolName = "spool-%016d.ipfix"
	// firstNumber leaves room for files that go before all others.
	firstNumber = 1_000_000_000
)

// spool is a queue of ordinary IPFIX files, in the order of their names.
type spool struct {
	dir    string
	lock   *os.File
	limit  int64
	files  []spoolFile // those not in flight
	next   int64
	size   int64 // of files
	sealed int   // the first so many files take no more messages
}

type spoolFile struct {
	number, size int64
	flows        flow.Tally
}

// openSpool opens the folder that belongs to a URL.
func openSpool(root, url string, limit int64) (*spool, error) {
	s := &spool{dir: filepath.Join(root, regexp.MustCompile(`[^a-zA-Z0-9.-]+`).ReplaceAllString(url, "_")), limit: limit, next: firstNumber}
	if len(filepath.Base(s.dir)) > 200 { // a long list of brokers
		s.dir = filepath.Join(root, fmt.Sprintf("%.100s_%x", filepath.Base(s.dir), sha256.Sum256([]byte(url))))
	}
	var err error
	if s.lock, err = osfile.LockDir(s.dir); err != nil {
		return nil, err
	}
	entries, _ := os.ReadDir(s.dir) // it has just been opened
	for _, entry := range entries {
		var f spoolFile
		if _, err := fmt.Sscanf(entry.Name(), spoolName, &f.number); err != nil {
			continue
		} else if strings.HasSuffix(entry.Name(), osfile.PartSuffix) {
			s.remove(filepath.Join(s.dir, entry.Name()))
		} else if info, err := entry.Info(); err == nil && entry.Name() == filepath.Base(s.path(f.number)) {
			f.size, f.flows = info.Size(), total(s.read(f.number))
			s.files, s.size, s.next = append(s.files, f), s.size+f.size, f.number+1
		}
	}
	s.sealed = len(s.files) // a crash may have cut the last
	return s, nil
}

func (s *spool) close() { _ = s.lock.Close() }

func (s *spool) path(number int64) string {
	return filepath.Join(s.dir, fmt.Sprintf(spoolName, number))
}

func (s *spool) flows() (flows flow.Tally) {
	for _, f := range s.files {
		flows.Add(f.flows)
	}
	return flows
}

// read returns the whole messages of a file.
func (s *spool) read(number int64) (messages []queuedMessage) {
	var flows flow.Tally
	var tallier view.Tallier
	complain := func(err error) { slog.Warn("a spool file is damaged", "file", s.path(number), "error", err) }
	r := filereader.Reader{
		WholeOnly: true,
		OnRecord:  func(r *ipfix.Record) { flows.Add(tallier.Tally(r)) },
		OnMessage: func(m []byte) {
			messages, flows = append(messages, queuedMessage{slices.Clone(m), flows}), flow.Tally{}
		},
		OnDamage: func(d *filereader.Damage) { complain(d) },
	}
	if err := r.ReadFile(s.path(number)); err != nil {
		complain(err)
	}
	return messages
}

// oldest takes the first file out of the queue. It stays on disk until remove.
func (s *spool) oldest() (messages []queuedMessage, path string, unreadable flow.Tally) {
	f := s.pop()
	messages = s.read(f.number)
	if total(messages).Records < f.flows.Records {
		unreadable = f.flows.Minus(total(messages))
	}
	return messages, s.path(f.number), unreadable
}

func (s *spool) pop() spoolFile {
	f := s.files[0]
	s.files, s.size, s.sealed = s.files[1:], s.size-f.size, max(s.sealed-1, 0)
	return f
}

func (s *spool) remove(path string) {
	if err := os.Remove(path); err != nil {
		slog.Warn("a spool file cannot be deleted, and will be sent again", "error", err)
	}
}

func join(messages []queuedMessage) (content []byte) {
	for _, p := range messages {
		content = append(content, p.data...)
	}
	return content
}

// keep stores the messages that are in flight: in place of the file that they
// came from, or else before all others. It returns that file.
func (s *spool) keep(messages []queuedMessage, path string) (string, error) {
	number := s.next
	if len(s.files) > 0 {
		number = s.files[0].number - 1
	} else if path == "" {
		s.next++
	}
	if err := osfile.Write(cmp.Or(path, s.path(number)), join(messages), filewriter.Mode, true); err != nil {
		return path, err
	}
	return cmp.Or(path, s.path(number)), nil
}

// add appends messages, and returns how many are on disk. To stay within its
// limit, it drops the oldest files.
func (s *spool) add(messages []queuedMessage) (added int, dropped flow.Tally, err error) {
	fileSize := min(maxInFlight, s.limit/8)
	for added < len(messages) {
		if len(s.files) == s.sealed || s.files[len(s.files)-1].size >= fileSize {
			s.files = append(s.files, spoolFile{number: s.next})
			s.next++
		}
		last, n := &s.files[len(s.files)-1], 0
		for size := last.size; added+n < len(messages) && size < fileSize; n++ {
			size += int64(len(messages[added+n].data))
		}
		content := join(messages[added : added+n])
		for len(s.files) > 1 && s.size+int64(len(content))+fileSize+ipfix.MaxMessage > s.limit { // one more may be in flight
			f := s.pop()
			s.remove(s.path(f.number))
			dropped.Add(f.flows)
		}
		if err := s.extend(last, content); err != nil {
			if last.size == 0 {
				_ = os.Remove(s.path(last.number)) // it may not exist
				s.files = s.files[:len(s.files)-1]
			}
			return added, dropped, fmt.Errorf("write %s: %w", s.dir, osfile.Cause(err))
		}
		last.flows.Add(total(messages[added : added+n]))
		added += n
	}
	return added, dropped, nil
}

// extend appends to a file, all or nothing, and syncs.
func (s *spool) extend(f *spoolFile, content []byte) error {
	file, err := os.OpenFile(s.path(f.number), os.O_WRONLY|os.O_CREATE, filewriter.Mode)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it is synced or taken back
	_, err = file.WriteAt(content, f.size)
	if err = cmp.Or(err, file.Sync(), s.lock.Sync()); err != nil {
		_ = file.Truncate(f.size) // else the next write covers it
		return err
	}
	f.size, s.size = f.size+int64(len(content)), s.size+int64(len(content))
	return nil
}
