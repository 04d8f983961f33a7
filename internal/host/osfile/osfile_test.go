package osfile_test

import (
	"os"
	"path/filepath"
	"testing"

	"flowprobe/internal/host/osfile"
	. "flowprobe/internal/lab/testenv"
)

func TestWritingReplacesOnlyWhenToldAndLeavesNoTemporaryFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	Must(t, osfile.Write(osfile.System{}, path, []byte("first"), 0o600, false))
	Fails(t, osfile.Write(osfile.System{}, path, []byte("second"), 0o600, false), "write "+path+": file exists")
	Equal(t, "content", string(Read(t, path)), "first")
	Must(t, osfile.Write(osfile.System{}, path, []byte("third"), 0o600, true))
	Equal(t, "content", string(Read(t, path)), "third")
	entries, err := os.ReadDir(filepath.Dir(path))
	Must(t, err)
	Equal(t, "files", len(entries), 1)
}

func TestASmallFileHasALimit(t *testing.T) {
	_, err := osfile.ReadSmall(Write(t, "f", make([]byte, 1024)), 1024)
	Must(t, err)
	_, err = osfile.ReadSmall("/dev/zero", 1024)
	Fails(t, err, "larger than the limit of 1 KB")
}

func TestStreamsAreToldFromFiles(t *testing.T) {
	for path, want := range map[string]bool{"-": true, os.DevNull: true, Write(t, "f", nil): false, "nosuch": false} {
		Equal(t, path, osfile.IsStream(path), want)
	}
}
