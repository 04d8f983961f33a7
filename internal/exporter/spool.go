package exporter

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"path/filepath"
	"regexp"
	"strings"

	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
)

// MinSpoolSize is the least size limit of a spool.
const MinSpoolSize = 1 << 20

const (
	spoolName = "spool-%016d.ipfix"
	// firstNumber leaves room for files that go before all others.
	firstNumber = 1_000_000_000
	// maxSpoolFile is more than any file that a spool writes.
	maxSpoolFile = 2 * maxResend
	// maxReadFailures is how often a file that cannot be read holds up the others.
	maxReadFailures = 10
)

// spool is a queue of ordinary IPFIX files, in the order of their names.
type spool struct {
	disk        osfile.Disk
	dir         string
	lock        *osfile.Lock
	limit       int64
	files       []spoolFile // those not in flight
	first, next int64       // the numbers that have been in use
	size        int64       // of files
	failures    int         // to read the first file
	sealed      int         // the first so many files take no more messages
}

type spoolFile struct {
	number, size int64
	flows        flow.Tally
}

// openSpool opens the folder that belongs to a URL.
func openSpool(disk osfile.Disk, root, url string, limit int64) (*spool, error) {
	s := &spool{disk: disk, dir: filepath.Join(root, regexp.MustCompile(`[^a-zA-Z0-9.-]+`).ReplaceAllString(url, "_")), limit: limit, first: firstNumber, next: firstNumber}
	if len(filepath.Base(s.dir)) > 200 { // a long list of brokers
		s.dir = filepath.Join(root, fmt.Sprintf("%.100s_%x", filepath.Base(s.dir), sha256.Sum256([]byte(url))))
	}
	var err error
	if s.lock, err = osfile.LockDir(s.dir); err != nil {
		return nil, err
	}
	if err := s.load(); err != nil {
		s.close()
		return nil, fmt.Errorf("use spool %s: %w", s.dir, err)
	}
	return s, nil
}

// load queues the files of earlier runs.
func (s *spool) load() error {
	names, err := s.disk.List(s.dir)
	for _, name := range names {
		var f spoolFile
		if _, err := fmt.Sscanf(name, spoolName, &f.number); err != nil {
			continue
		} else if strings.HasSuffix(name, osfile.PartSuffix) {
			s.remove(filepath.Join(s.dir, name))
		} else if name == filepath.Base(s.path(f.number)) {
			messages, err := s.read(f.number)
			if err != nil {
				return err
			}
			f.size, f.flows = int64(size(messages)), total(messages)
			s.files, s.size, s.first, s.next = append(s.files, f), s.size+f.size, min(s.first, f.number), f.number+1
		}
	}
	s.sealed = len(s.files) // a crash may have cut the last
	return err
}

func (s *spool) close() { s.lock.Close() }

func (s *spool) path(number int64) string {
	return filepath.Join(s.dir, fmt.Sprintf(spoolName, number))
}

func (s *spool) flows() (flows flow.Tally) {
	for _, f := range s.files {
		flows.Add(f.flows)
	}
	return flows
}

// oldest takes the first file out of the queue. It stays on disk until remove.
// After an error it is still queued.
func (s *spool) oldest() (messages []*queuedMessage, path string, unreadable flow.Tally, err error) {
	messages, err = s.read(s.files[0].number)
	if err != nil && s.failures < maxReadFailures {
		s.failures++
		return nil, "", unreadable, err
	}
	f := s.pop()
	s.failures = 0
	// More is what a failed write left there. That was counted as not stored.
	for len(messages) > 0 && total(messages).Records > f.flows.Records {
		messages = messages[:len(messages)-1]
	}
	if total(messages).Records < f.flows.Records {
		unreadable = f.flows.Minus(total(messages))
	}
	if err != nil { // it stays for the next start
		return nil, "", flow.Tally{}, err
	}
	return messages, s.path(f.number), unreadable, nil
}

func (s *spool) pop() spoolFile {
	f := s.files[0]
	s.files, s.size, s.sealed = s.files[1:], s.size-f.size, max(s.sealed-1, 0)
	return f
}

func (s *spool) remove(path string) {
	if err := osfile.Delete(s.disk, path); err != nil {
		slog.Warn("a spool file cannot be deleted, and will be sent again", "error", err)
	}
}

func join(messages []*queuedMessage) (content []byte) {
	for _, p := range messages {
		content = append(content, p.data...)
	}
	return content
}

// keep stores the messages that are in flight: in place of the file that they
// came from, or else before all others. It returns that file.
func (s *spool) keep(messages []*queuedMessage, path string) (string, error) {
	if _, err := s.lock.Renew(); err != nil {
		return path, err
	}
	to := cmp.Or(path, s.path(s.first-1))
	if err := osfile.Write(s.disk, to, join(messages), filewriter.Mode, true); err != nil {
		if path == "" {
			_ = s.disk.Remove(to) // it may have its name, but not for sure
		}
		return path, err
	}
	if path == "" {
		s.first--
	}
	return to, nil
}

// add appends messages, and returns how many are on disk. To stay within its
// limit beside so many bytes in flight, it drops the oldest files.
func (s *spool) add(messages []*queuedMessage, inFlight int) (added int, dropped flow.Tally, err error) {
	if _, err := s.lock.Renew(); err != nil {
		return 0, dropped, err
	}
	fileSize := min(maxInFlight, s.limit/8)
	for added < len(messages) {
		if len(s.files) == s.sealed || s.files[len(s.files)-1].size >= fileSize {
			s.files = append(s.files, spoolFile{number: s.next})
			s.next++
		}
		last, n := &s.files[len(s.files)-1], 0
		for filled := last.size; added+n < len(messages) && filled < fileSize; n++ {
			filled += int64(len(messages[added+n].data))
		}
		content := join(messages[added : added+n])
		for len(s.files) > 1 && s.size+int64(len(content))+max(fileSize+ipfix.MaxMessage, int64(inFlight)) > s.limit {
			f := s.pop()
			s.remove(s.path(f.number))
			dropped.Add(f.flows)
		}
		if err := s.extend(last, content); err != nil {
			s.sealed = len(s.files) // the file may be gone, or end in a torn message
			if last.size == 0 {
				_ = s.disk.Remove(s.path(last.number)) // it may not exist
				s.files, s.sealed = s.files[:len(s.files)-1], s.sealed-1
			}
			return added, dropped, fmt.Errorf("write %s: %w", s.dir, osfile.Cause(err))
		}
		last.flows.Add(total(messages[added : added+n]))
		added += n
	}
	return added, dropped, nil
}
