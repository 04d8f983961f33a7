package e2e_test

import (
	"os"
	"path/filepath"
	"testing"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// inShell runs a command line in dir, so that a real shell expands its wildcards, and demands an exit status.
// In the line, $probe is the binary and $ca is the default certificate.
func inShell(t *testing.T, status int, dir, line string) *process {
	t.Helper()
	return exits(t, status, "sh", "-c", `probe=$1 ca=$2; cd "$3" && `+line, "sh", probe, cert, dir)
}

func TestADecoyHidesNoRemovedFileFromAnyCommand(t *testing.T) {
	t.Parallel()
	dir, files, _ := chainOf(t, 5, "--keep-for", "30d")
	RemoveSigned(t, files[0])
	inShell(t, 1, dir, `touch .x.ipfix; "$probe" verify --ca "$ca" *`).says("position 1, at the start")
	RemoveSigned(t, files[2])
	Must(t, os.WriteFile(files[2]+".gz", nil, 0o600))
	for _, command := range []string{"top", "dump", "convert -o " + temp(t, "out.jsonl")} {
		inShell(t, 1, dir, `"$probe" `+command+` --ca "$ca" *.ipfix`).says("position 3, between")
	}
}

func TestVerifyFailsForWhateverAWildcardAddsToAnAnswer(t *testing.T) {
	t.Parallel()
	Tools(t, "zstd", "xz")
	dir, _, _ := chainOf(t, 2)
	_, other, _ := chainOf(t, 1)
	inShell(t, 0, dir, `echo hello >notes.txt; mkdir lost+found; "$probe" top --ca "$ca" *`).says("2 flows")
	inShell(t, 0, dir, `"$probe" verify --ca "$ca" * && rm notes.txt`).says("notes.txt", "VERIFIED: 2 files")
	for name, writer := range map[string]string{
		"a.IPFIX":     "cat",
		"a.ipfix.zst": "zstd -c",
		"backup":      "xz -c",
		"notes.txt":   `"$probe" dump --format json`,
	} {
		inShell(t, 0, dir, writer+" "+other[0]+" >"+name+`; "$probe" top *`).says("3 flows")
		inShell(t, 1, dir, `"$probe" verify --ca "$ca" .`).says("UNSIGNED   " + name)
		inShell(t, 1, dir, `"$probe" top --ca "$ca" *`).says("2 flows", name+": refused")
		Must(t, os.Remove(filepath.Join(dir, name)))
	}
}

func TestASignedFileThatNoCollectorWroteIsForeignInItsDirectory(t *testing.T) {
	t.Parallel()
	host, dir := Host(t), t.TempDir()
	listen, export := authenticatedURLs(t)
	const plain = "tcp://127.0.0.1:4739"
	p := command(t, probe, "collect", "--out-dir", dir, "--listen", listen, "--listen", plain).start(host)
	capture := minuteOfFlows(t, 0, 10)
	p.await("listening")
	command(t, probe, "run", "--export", export, "--export", plain, "-r", capture).start(host).wait(0)
	p.await("signed=true").await("signed=false").stop()
	inShell(t, 0, dir, `"$probe" sign tcp-* && "$probe" verify --ca "$ca" .`).says("1 signed file of a collector")

	const name = "tcp-20260131T120000Z-0000000099.ipfix"
	for writer, want := range map[string]string{
		`"$probe" run -r ` + capture + " -w " + name:                                    "FOREIGN",
		`"$probe" convert -o ` + name + ` tcp-*.ipfix && "$probe" sign ` + name:         "FOREIGN",
		`for f in tcp-*.ipfix; do cp $f ` + name + `; cp $f.p7s ` + name + `.p7s; done`: "REPEATED",
	} {
		inShell(t, 0, dir, writer)
		inShell(t, 1, dir, `"$probe" verify --ca "$ca" .`).says(want, name, "1 problem")
		inShell(t, 1, dir, `"$probe" top --ca "$ca" *`).says("20 flows", name)
		RemoveSigned(t, filepath.Join(dir, name))
	}
}
