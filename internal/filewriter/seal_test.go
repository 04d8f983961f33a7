package filewriter

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
)

func finishedFile(t *testing.T, o Options) *Finished {
	f := create(t, o)
	write(t, f, "flows")
	return finish(t, f, "flows")
}

// namesBeside returns the names in the directory of path.
func namesBeside(t *testing.T, path string) string {
	names, err := osfile.System{}.List(filepath.Dir(path))
	Must(t, err)
	return strings.Join(names, " ")
}

func TestASealedFileIsSignedAndHiddenFromOtherUsers(t *testing.T) {
	umask := syscall.Umask(0)
	defer syscall.Umask(umask)
	spec, _, err := identity.InDir(t.TempDir(), time.Now())
	Must(t, err)
	id, err := identity.Load(spec.KeyPath, spec.CertPath, time.Now())
	Must(t, err)
	done := finishedFile(t, Options{Secret: id.Secret()})
	Must(t, done.Seal(id, false))
	Equal(t, "files", namesBeside(t, done.Path), "flows.ipfix flows.ipfix"+filereader.SignatureSuffix)

	der := Read(t, done.Path+filereader.SignatureSuffix)
	signature, err := cms.Parse(der)
	Must(t, err)
	_, err = signature.Verify(cms.SumsOf(Read(t, done.Path)), cms.Trust{Anchors: id.Chain})
	Must(t, err)
	Equal(t, "size with the signature", done.Size, int64(len("flows")+len(der)))
	info, err := os.Stat(done.Path)
	Must(t, err)
	Equal(t, "mode", info.Mode().Perm(), 0o640)
}

func TestCreateRefusesTakenNamesAndInputs(t *testing.T) {
	for suffix, cause := range map[string]string{"": "it exists", filereader.SignatureSuffix: "its signature exists"} {
		taken := Write(t, "flows.ipfix"+suffix, []byte("old"))
		path := strings.TrimSuffix(taken, suffix)
		_, err := Create(path, Options{})
		Fails(t, err, cause, "--force")
		_, err = Create(path, Options{Overwrite: true, Inputs: []string{taken}})
		Fails(t, err, "it is the input")
	}
}

func TestANameTakenDuringWritingIsNotOverwritten(t *testing.T) {
	done := finishedFile(t, Options{})
	Must(t, os.WriteFile(done.Path, []byte("old"), Mode))
	Fails(t, done.Seal(nil, false), "exists", "what was written is in "+done.Part)
	Fails(t, done.Publish(), "exists")
	Equal(t, "the other file", string(Read(t, done.Path)), "old")
}

func TestOverwritingLeavesNoStaleSignatureOrToken(t *testing.T) {
	done := finishedFile(t, Options{})
	for _, suffix := range []string{"", filereader.SignatureSuffix, filereader.TokenSuffix} {
		Must(t, os.WriteFile(done.Path+suffix, []byte("old"), Mode))
	}
	Must(t, done.Seal(nil, true))
	Equal(t, "files", namesBeside(t, done.Path), "flows.ipfix")
	Equal(t, "content", string(Read(t, done.Path)), "flows")
}

func TestCheckpointsStayUntilTheNewNameIsDurable(t *testing.T) {
	disk := &brokenDisk{noDirSync: true}
	done := finishedFile(t, Options{Disk: disk, Secret: secret})
	Fails(t, done.Publish(), "input/output error")
	Equal(t, "files after the failure", namesBeside(t, done.Path), ".flows.marks flows.ipfix")
	disk.noDirSync = false
	Must(t, done.Publish())
	Equal(t, "files after the retry", namesBeside(t, done.Path), "flows.ipfix")
}

func TestADeviceIsWrittenOnlyIfTheCallerAllowsIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "flows.ipfix")
	Must(t, os.Symlink(os.DevNull, path))
	_, err := Create(path, Options{})
	Fails(t, err, "it exists")
	for _, mayStream := range []bool{false, true} {
		f, err := Create(path, Options{Overwrite: true, MayStream: mayStream})
		Must(t, err)
		Equal(t, "IsStream", f.IsStream(), mayStream)
		f.Discard()
	}
}
