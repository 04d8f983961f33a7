package main

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"
	"testing/fstest"

	. "flowprobe/internal/lab/testenv"
)

func TestEveryOutcomeOfGoTestIsCounted(t *testing.T) {
	Tools(t, "go")
	dir := t.TempDir()
	file := func(text string) *fstest.MapFile { return &fstest.MapFile{Data: []byte(text)} }
	Must(t, os.CopyFS(dir, fstest.MapFS{
		"go.mod": file("module sample\n"),
		"a/a_test.go": file(`package a; import "testing"
			func TestGood(t *testing.T) { t.Log("quiet") }
			func TestBad(t *testing.T) { t.Error("wrong count") }
			func TestOne(t *testing.T) { t.Skip("needs root") }
			func TestTwo(t *testing.T) { t.Log("first"); t.Skip("needs root") }`),
		"b/b_test.go": file("package b; var x int = `not a number`"),
	}))
	test := exec.Command("go", "test", "-json", "-vet=off", "./...")
	test.Dir = dir
	events, _ := test.Output() // the sample is meant to fail
	var counted tally
	var shown strings.Builder
	Must(t, counted.read(bytes.NewReader(events), &shown))
	Equal(t, "closing lines", counted.String(), "   2 skipped: needs root\n1 passed, 2 failed, 2 skipped\n")
	Contains(t, shown.String(), "wrong count", "not a number")
	if strings.Contains(shown.String(), "quiet") {
		t.Errorf("the log of a test that passed is shown:\n%s", &shown)
	}
}
