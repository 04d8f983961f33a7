package archive_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/manifest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

func TestOnlyWhatTheCheckpointsAuthenticateIsRecovered(t *testing.T) {
	id := Identity(t, "probe")
	for what, c := range map[string]struct {
		change  func(content []byte, last int) []byte // last is where the last message starts
		records int                                   // that are recovered
		rest    int                                   // files that keep what was not
	}{
		"untouched": {func(b []byte, _ int) []byte { return b }, 10, 0},
		"cut":       {func(b []byte, _ int) []byte { return b[:len(b)-1] }, 5, 0},
		"zeros":     {func(b []byte, last int) []byte { clear(b[last:]); return b }, 5, 0},
		"edited":    {func(b []byte, _ int) []byte { b[len(b)-1]++; return b }, 5, 1},
		"added to":  {func(b []byte, last int) []byte { return append(b, b[last:]...) }, 10, 1},
	} {
		dir := Crashed(t, archive.Config{Signer: Signer(id)}, 1)
		part := Glob(t, dir, "*.part")[0]
		content := Read(t, part)
		messages := Messages(t, string(content))
		lastStart := len(content) - len(messages[len(messages)-1])
		Must(t, os.WriteFile(part, c.change(content, lastStart), 0o600))
		runOnce(t, dir, id)
		report, _ := mustVerify(t, Trusting(id), 1, 3, dir)
		f := report.Files[2] // the restart's file sorts before it
		Equal(t, what+": Recovered", f.Recovered, true)
		Equal(t, what+": LossUnknown", f.LossUnknown, true)
		Equal(t, what+": period", f.Period, nil)
		Equal(t, what+": records", len(Dump(t, f.Path)), c.records)
		windowStarts := strings.Fields(Table(DumpAll(t, f.Path), "minFlowStartMilliseconds"))
		Equal(t, what+": time windows", len(windowStarts), 1)
		Equal(t, what+": temporary files", len(Glob(t, dir, "*.part")), 0)
		Equal(t, what+": notes on the rest", len(report.Notes), c.rest)
		Equal(t, what+": quarantined, as the next file says", report.Files[1].Quarantined, uint64(c.rest))
	}
}

func TestAProbeThatSignsNothingRecoversEveryWholeMessage(t *testing.T) {
	dir := Crashed(t, archive.Config{Signer: Signer(nil)}, 1)
	runOnce(t, dir, nil)
	Equal(t, "records", len(Dump(t, dir)), 21)
}

// replaceInFile replaces the first from in the file at path by to.
func replaceInFile(t *testing.T, path, from, to string) {
	t.Helper()
	Must(t, os.WriteFile(path, bytes.Replace(Read(t, path), []byte(from), []byte(to), 1), 0o600))
}

// unseal edits files, and makes them look as if they were never sealed. With
// withoutCheckpoints, their heads no longer say that they had checkpoints.
func unseal(t *testing.T, files []string, withoutCheckpoints bool) {
	for _, path := range files {
		Tamper(t, path)
		if withoutCheckpoints {
			replaceInFile(t, path, `"marked":true,`, `"market":true,`)
		}
		Must(t, errors.Join(os.Rename(path, path+".77.part"), os.Remove(path+".p7s")))
	}
}

func TestEditedFilesAreNotSignedAsRecovered(t *testing.T) {
	id := Identity(t, "probe")
	for _, kept := range []int{0, 3, 7, 8} {
		for _, state := range []string{"", ".chain.json", ".chain.*"} {
			for _, withoutCheckpoints := range []bool{false, true} {
				what := fmt.Sprintf("%d files kept, %q removed, checkpoints %v", kept, state, !withoutCheckpoints)
				dir, files := Chain(t, id, 9)
				unseal(t, files[kept:], withoutCheckpoints)
				if state != "" {
					removeMatching(t, dir, state)
				}
				runOnce(t, dir, id)
				addresses := Table(Dump(t, dir), "sourceIPv4Address")
				Equal(t, what+": edited addresses that were signed", strings.Count(addresses, ".66"), 0)
				Equal(t, what+": quarantined", len(Glob(t, dir, "*.part.*")), 9-kept)
				report, text := Verify(t, Trusting(id), dir)
				Contains(t, text, fmt.Sprint("the probe set aside ", 9-kept, " file"))
				// Without the state file and the journal, this one case looks as if the last file had been deleted.
				wantOK := kept == 8 && state == ".chain.*"
				Equal(t, what+": verified", report.OK, wantOK)
			}
		}
	}
}

func TestAStateThatNamesAnEditedFileGetsItNoSignature(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 2)
	report, _ := mustVerify(t, Trusting(id), 1, 2, dir)
	unseal(t, files[1:], false)
	edited := sha256.Sum256(Read(t, files[1]+".77.part"))
	state := fmt.Sprintf(`{"flowprobe":1,"chain":%q,"last":{"position":2,"sha256":"%x"}}`, report.Chains[0].ID, edited)
	Must(t, os.WriteFile(filepath.Join(dir, ".chain.json"), []byte(state), 0o600))
	runOnce(t, dir, id)
	_, text := Verify(t, Trusting(id), dir)
	Contains(t, text, "position 2, between", "the probe set it aside", "FAILED")
}

func TestAnOpenFileWithoutCheckpointsIsNeverSigned(t *testing.T) {
	id := Identity(t, "probe")
	for _, hidesTheChain := range []bool{false, true} {
		dir, files := Chain(t, id, 3)
		report, _ := mustVerify(t, Trusting(id), 1, 3, dir)
		place := &manifest.Chain{ID: report.Chains[0].ID, Position: 4, Previous: report.Files[2].SHA256}
		removeMatching(t, dir, ".chain.journal")
		if hidesTheChain {
			place = &manifest.Chain{ID: strings.Repeat("e", 32), Position: 1}
			removeMatching(t, dir, ".chain.json")
			Must(t, os.Mkdir(filepath.Join(dir, "old"), 0o700))
			for _, path := range files {
				MoveSigned(t, path, filepath.Join(dir, "old", filepath.Base(path)))
			}
		}
		// This is the form in which a crash of release 546c46b leaves a file. It is larger than the limit.
		place.Name = manifest.Name("flows", Epoch.AddDate(1, 0, 0), place.Position)
		var content []byte
		w := ipfix.NewWriter(0, ipfix.MaxMessage, func(m []byte) { content = append(content, m...) })
		Must(t, flowipfix.BeginFile(w, &manifest.Head{Chain: place}))
		flows := MessageOf(0, "0002 000c 0100 0001 0007 0002 0100 8004"+strings.Repeat("0035", 0x4000))
		Must(t, os.WriteFile(filepath.Join(dir, place.Name+".7.part"), append(content, flows...), 0o600))

		MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id), KeepSize: 30 << 10}, oneFlow)
		Equal(t, "signed records", len(Dump(t, dir)), 4)
		Equal(t, "records that are kept readable", len(Dump(t, Glob(t, dir, "*.part.rest")...)), 0x4000)
		_, text := Verify(t, Trusting(id), dir)
		Contains(t, text, "the probe set aside 1 file", "could not vouch for all of it")
	}
}

func TestAMetersCheckpointsDoNotStartAChain(t *testing.T) {
	id := Identity(t, "probe")
	dir := Crashed(t, archive.Config{Signer: Signer(id)}, 0)
	removeMatching(t, dir, ".chain.*")
	runOnce(t, dir, id)
	Equal(t, "signed records", len(Dump(t, dir)), 1)
	Equal(t, "quarantined", len(Glob(t, dir, "*.part.unsigned")), 1)
}

func TestAnotherKeyIsWarnedOfAndLeavesNoSignatureWithoutItsFile(t *testing.T) {
	id, other := Identity(t, "probe"), Identity(t, "other")
	dir, _ := Chain(t, id, 1)
	state := Read(t, filepath.Join(dir, ".chain.json"))
	log := Log(t)
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id)}, CaptureOf(time.Minute, NewFlows(3)[2:]...))
	Equal(t, "warnings under the same key", strings.Count(log.String(), "WARN"), 0)

	// The crash came between the signature and the final name.
	last := FlowFiles(t, dir)[1]
	Must(t, errors.Join(os.Rename(last, last+".7.part"), os.WriteFile(filepath.Join(dir, ".chain.json"), state, 0o600)))
	runOnce(t, dir, other)
	mustVerify(t, Trusting(id, other), 1, 2, dir)
	runOnce(t, dir, other)
	Equal(t, "warnings of the key", strings.Count(log.String(), "the chain goes on under another key"), 1)
}

func TestAnEditedFirstFileIsNotSigned(t *testing.T) {
	id := Identity(t, "probe")
	dir := Crashed(t, archive.Config{Signer: Signer(id)}, 0)
	part := Glob(t, dir, "*.part")[0]
	replaceInFile(t, part, `"marked"`, `"market"`)
	removeMatching(t, dir, ".*")
	runOnce(t, dir, id)
	Equal(t, "signed records", len(Dump(t, dir)), 1)
}

func TestWhatTakesTheOpenFilesNameIsQuarantined(t *testing.T) {
	id := Identity(t, "probe")
	dir := t.TempDir()
	l, err := StartLive(t, archive.Config{Dir: dir, Signer: Signer(id)}, 0)
	Must(t, err)
	l.WriteBatch(10, time.Minute)
	part := Glob(t, dir, "*.part")[0]
	name, _ := osfile.FinalName(part)
	Must(t, os.WriteFile(name, Read(t, part), 0o600))
	Must(t, os.Mkdir(filepath.Join(dir, ".chain.json"), 0o700))
	l.WriteBatch(10, time.Second)
	Must(t, l.Stop())
	removeMatching(t, dir, "*.unsigned")
	mustVerify(t, Trusting(id), 1, 2, dir)
	Equal(t, "records", len(Dump(t, dir)), 20)

	// The same after a crash just before the last file got its name.
	last := FlowFiles(t, dir)[1]
	Must(t, errors.Join(os.Rename(last, last+".7.part"), os.WriteFile(last, Read(t, name), 0o600)))
	runOnce(t, dir, id)
	removeMatching(t, dir, "*.unsigned")
	mustVerify(t, Trusting(id), 1, 3, dir)
}
