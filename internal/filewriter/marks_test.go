package filewriter

import (
	"bytes"
	"io"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// recovered returns the part of the content that its marks authenticate.
func recovered(t *testing.T, content string, marks []byte, path string, key []byte) string {
	t.Helper()
	got, err := io.ReadAll(Authenticated(strings.NewReader(content), bytes.NewReader(marks), path, key))
	Must(t, err)
	return string(got)
}

func TestRecoveryStopsAtTheFirstMessageThatTheWriterDidNotWrite(t *testing.T) {
	f := create(t, Options{Secret: secret})
	const all = "one two three"
	write(t, f, "one ", "two ", "three")
	marks := Read(t, finish(t, f, all).marks)
	for content, want := range map[string]string{
		all:             all,
		all + " four":   all,
		"one two thr":   "one two ",
		"one too three": "one ",
		"One two three": "",
	} {
		Equal(t, "recovered of "+content, recovered(t, content, marks, f.Path(), secret), want)
	}
	Equal(t, "with the last mark torn", recovered(t, all, marks[:len(marks)-1], f.Path(), secret), "one two ")
	Equal(t, "under another name", recovered(t, all, marks, "other.ipfix", secret), "")
	Equal(t, "under another secret", recovered(t, all, marks, f.Path(), []byte("guess")), "")
}

func TestAMarkCannotMakeRecoveryReadMoreThanABlock(t *testing.T) {
	mark := append(Hex("0000000001000000"), make([]byte, tagSize)...) // claims 16 MiB
	content := strings.NewReader("unread")
	got, err := io.ReadAll(Authenticated(content, bytes.NewReader(mark), "flows.ipfix", secret))
	Must(t, err)
	Equal(t, "recovered", string(got), "")
	Equal(t, "bytes left unread", content.Len(), len("unread"))
}
