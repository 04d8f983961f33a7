// Package spool is the part of an exporter's queue that is on disk.
//
// A spool is a directory of ordinary IPFIX files, which are sent in the order of their names. Later versions read
// what earlier versions have left, so the names of the directory and of the files, and the files' contents, must
// keep their form. Messages that were reported as stored survive a crash or a power cut.
package spool

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"path/filepath"
	"regexp"
	"strings"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/flow"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
)

const (
	fileName = "spool-%016d.ipfix"
	// firstNumber is the number of a new spool's first file. It leaves room for files that go before all others.
	firstNumber = 1_000_000_000
	// maxFileSize is more than the size of any file that a spool writes.
	maxFileSize = 2 * delivery.MaxResend
	// maxReadFailures is how often a file that cannot be read is tried again, while it holds up the others.
	maxReadFailures = 10
)

// Spool is the queue of files for one collector. It locks its directory against other processes until Close.
// It is not safe for concurrent use.
type Spool struct {
	disk  osfile.Disk
	dir   string
	lock  *osfile.Lock
	limit int64 // on the bytes in the queued files and in flight together

	files []queuedFile // oldest first; a file leaves the list when its messages go into flight
	size  int64        // bytes in files
	// frozen is the number of files at the start of the list to which nothing may be appended.
	frozen       int
	lowest, next int64 // the file numbers that have been used are from lowest to next-1
	readFailures int   // in a row, of the oldest file
}

// queuedFile is a file of the spool, with what is known to be stored in it.
type queuedFile struct {
	number, size int64
	flows        flow.Tally
}

// Open opens or creates the spool for a collector's URL, in a directory of its own under root. It queues the files
// of earlier runs. limit is the most bytes that the spool may hold.
func Open(disk osfile.Disk, root, url string, limit int64) (*Spool, error) {
	s := &Spool{disk: disk, dir: directoryFor(root, url), limit: limit, lowest: firstNumber, next: firstNumber}
	var err error
	if s.lock, err = osfile.LockDir(s.dir); err != nil {
		return nil, err
	}
	if err := s.load(); err != nil {
		s.Close()
		return nil, fmt.Errorf("use spool %s: %w", s.dir, err)
	}
	return s, nil
}

// directoryFor returns the path of the spool for a URL.
func directoryFor(root, url string) string {
	name := regexp.MustCompile(`[^a-zA-Z0-9.-]+`).ReplaceAllString(url, "_")
	if len(name) > 200 { // a long list of brokers
		name = fmt.Sprintf("%.100s_%x", name, sha256.Sum256([]byte(url)))
	}
	return filepath.Join(root, name)
}

// load queues the files of earlier runs, and deletes their temporary files.
func (s *Spool) load() error {
	names, err := s.disk.List(s.dir)
	for _, name := range names {
		var number int64
		if _, err := fmt.Sscanf(name, fileName, &number); err != nil {
			continue
		}
		if strings.HasSuffix(name, osfile.PartSuffix) {
			s.Remove(filepath.Join(s.dir, name))
		} else if name == filepath.Base(s.path(number)) {
			messages, err := s.read(number)
			if err != nil {
				return err
			}
			f := queuedFile{number: number, size: int64(delivery.Size(messages)), flows: delivery.Flows(messages)}
			s.files = append(s.files, f)
			s.size += f.size
			s.lowest = min(s.lowest, number)
			s.next = number + 1
		}
	}
	s.frozen = len(s.files) // a crash may have cut the last file short
	return err
}

// Close unlocks the directory. The files stay for the next run.
func (s *Spool) Close() { s.lock.Close() }

// Limit returns the size limit that the spool was opened with. Any goroutine may call it.
func (s *Spool) Limit() int64 { return s.limit }

// IsEmpty reports whether no file is queued. Files that TakeOldest has returned do not count.
func (s *Spool) IsEmpty() bool { return len(s.files) == 0 }

// Flows returns the flows in the queued files.
func (s *Spool) Flows() (flows flow.Tally) {
	for _, f := range s.files {
		flows.Add(f.flows)
	}
	return flows
}

func (s *Spool) path(number int64) string {
	return filepath.Join(s.dir, fmt.Sprintf(fileName, number))
}

// File is the content of a file that has left the queue.
type File struct {
	Path       string
	Messages   []*delivery.Message
	Unreadable flow.Tally // the flows that were stored in the file, but are missing from Messages
}

// TakeOldest takes the oldest file out of the queue, which must not be empty. The file stays on disk until the
// caller removes it. A file that cannot be read stays queued for maxReadFailures calls, and is then left on disk
// for the next run.
func (s *Spool) TakeOldest() (File, error) {
	messages, err := s.read(s.files[0].number)
	if err != nil && s.readFailures < maxReadFailures {
		s.readFailures++
		return File{}, err
	}
	f := s.pop()
	s.readFailures = 0
	if err != nil {
		return File{}, err
	}
	// Any surplus was left by a failed write, whose messages were reported as not stored.
	for len(messages) > 0 && delivery.Flows(messages).Records > f.flows.Records {
		messages = messages[:len(messages)-1]
	}
	file := File{Path: s.path(f.number), Messages: messages}
	if found := delivery.Flows(messages); found.Records < f.flows.Records {
		file.Unreadable = f.flows.Minus(found)
	}
	return file, nil
}

// pop takes the oldest file out of the queue.
func (s *Spool) pop() queuedFile {
	f := s.files[0]
	s.files = s.files[1:]
	s.size -= f.size
	s.frozen = max(s.frozen-1, 0)
	return f
}

// Remove deletes a file that is not queued. A failure is only logged.
func (s *Spool) Remove(path string) {
	if err := osfile.Delete(s.disk, path); err != nil {
		slog.Warn("a spool file cannot be deleted, and will be sent again", "error", err)
	}
}

func concatenate(messages []*delivery.Message) (content []byte) {
	for _, m := range messages {
		content = append(content, m.Data...)
	}
	return content
}

// StoreInFlight writes the messages in flight to one file, and returns its path. The file atomically replaces the
// file at the path replace, or if that is empty, gets a name before all others. It is not queued, so only the next
// run reads it, and the caller removes it once the messages are delivered.
func (s *Spool) StoreInFlight(messages []*delivery.Message, replace string) (string, error) {
	if _, err := s.lock.Renew(); err != nil {
		return "", err
	}
	isNew := replace == ""
	path := cmp.Or(replace, s.path(s.lowest-1))
	if err := osfile.Write(s.disk, path, concatenate(messages), filewriter.Mode, true); err != nil {
		if isNew {
			_ = s.disk.Remove(path) // the file may have got its name, though not durably
		}
		return "", err
	}
	if isNew {
		s.lowest--
	}
	return path, nil
}

// Append queues messages, and returns how many of them are on disk, also with an error. To stay within its limit
// with room for bytesInFlight, it deletes the oldest files, and returns their flows as dropped.
func (s *Spool) Append(messages []*delivery.Message, bytesInFlight int) (added int, dropped flow.Tally, err error) {
	if _, err := s.lock.Renew(); err != nil {
		return 0, dropped, err
	}
	fileSize := min(delivery.MaxInFlight, s.limit/8) // a file's last message may exceed it
	reserved := max(fileSize+ipfix.MaxMessage, int64(bytesInFlight))
	for added < len(messages) {
		last := s.appendableFile(fileSize)
		batch := messagesToFill(messages[added:], fileSize-last.size)
		content := concatenate(batch)
		for len(s.files) > 1 && s.size+int64(len(content))+reserved > s.limit {
			oldest := s.pop()
			s.Remove(s.path(oldest.number))
			dropped.Add(oldest.flows)
		}
		if err := s.extend(last, content); err != nil {
			if last.size == 0 {
				_ = s.disk.Remove(s.path(last.number)) // it may not exist
				s.files = s.files[:len(s.files)-1]
			}
			s.frozen = len(s.files) // the file may be gone, or end in a torn message
			return added, dropped, fmt.Errorf("write %s: %w", s.dir, osfile.Cause(err))
		}
		last.flows.Add(delivery.Flows(batch))
		added += len(batch)
	}
	return added, dropped, nil
}

// appendableFile returns the newest file. If that is frozen or has reached fileSize, it first queues a new file,
// which extend creates on disk.
func (s *Spool) appendableFile(fileSize int64) *queuedFile {
	if len(s.files) == s.frozen || s.files[len(s.files)-1].size >= fileSize {
		s.files = append(s.files, queuedFile{number: s.next})
		s.next++
	}
	return &s.files[len(s.files)-1]
}

// messagesToFill returns the shortest prefix of messages that has at least room bytes, or else all messages.
func messagesToFill(messages []*delivery.Message, room int64) []*delivery.Message {
	n := 0
	for ; n < len(messages) && room > 0; n++ {
		room -= int64(len(messages[n].Data))
	}
	return messages[:n]
}
