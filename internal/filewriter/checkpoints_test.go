package filewriter

import (
	"bytes"
	"io"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// recovered returns the part of the content that its checkpoints authenticate.
func recovered(t *testing.T, content string, checkpoints []byte, path string, key []byte) string {
	t.Helper()
	got, err := io.ReadAll(Authenticated(strings.NewReader(content), bytes.NewReader(checkpoints), path, key))
	Must(t, err)
	return string(got)
}

func TestRecoveryStopsAtTheFirstMessageThatTheWriterDidNotWrite(t *testing.T) {
	f := create(t, Options{Secret: secret})
	const all = "one two three"
	write(t, f, "one ", "two ", "three")
	checkpoints := Read(t, finish(t, f, all).checkpointsPath)
	for content, want := range map[string]string{
		all:             all,
		all + " four":   all,
		"one two thr":   "one two ",
		"one too three": "one ",
		"One two three": "",
	} {
		Equal(t, "recovered of "+content, recovered(t, content, checkpoints, f.Path(), secret), want)
	}
	torn := checkpoints[:len(checkpoints)-1]
	Equal(t, "with the last checkpoint torn", recovered(t, all, torn, f.Path(), secret), "one two ")
	Equal(t, "under another name", recovered(t, all, checkpoints, "other.ipfix", secret), "")
	Equal(t, "under another secret", recovered(t, all, checkpoints, f.Path(), []byte("guess")), "")
}

func TestACheckpointCannotMakeRecoveryReadMoreThanABlock(t *testing.T) {
	checkpoint := append(Hex("0000000001000000"), make([]byte, macSize)...) // claims 16 MiB
	content := strings.NewReader("unread")
	got, err := io.ReadAll(Authenticated(content, bytes.NewReader(checkpoint), "flows.ipfix", secret))
	Must(t, err)
	Equal(t, "recovered", string(got), "")
	Equal(t, "bytes left unread", content.Len(), len("unread"))
}
