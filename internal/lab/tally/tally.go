package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// event is a line of `go test -json`.
type event struct{ Action, Package, Test, Output string }

type testID struct{ pkg, name string }

// tally counts tests and subtests.
type tally struct {
	passed, failed int
	skipped        map[string]int      // by reason
	output         map[testID][]string // of the tests that have not ended yet
	hasFailedTest  map[string]bool     // by package
}

// read counts a stream of events to its end, and writes to out what the user should see meanwhile.
func (t *tally) read(events io.Reader, out io.Writer) error {
	t.skipped = map[string]int{}
	t.output = map[testID][]string{}
	t.hasFailedTest = map[string]bool{}
	for decoder := json.NewDecoder(events); ; {
		var e event
		if err := decoder.Decode(&e); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if _, err := io.WriteString(out, t.count(e)); err != nil {
			return err
		}
	}
}

// count records an event, and returns the text to show for it. A test's output is held back, and shown only if the
// test fails.
func (t *tally) count(e event) (show string) {
	id := testID{e.Package, e.Test}
	switch {
	case e.Action == "build-output":
		return e.Output
	case e.Action == "output" && e.Test == "":
		if e.Output != "PASS\n" && !strings.HasSuffix(e.Output, "[no test files]\n") {
			show = e.Output
		}
		return show
	case e.Action == "output":
		if !strings.HasPrefix(e.Output, "=== ") {
			t.output[id] = append(t.output[id], e.Output)
		}
		return ""
	case e.Action == "fail" && e.Test == "":
		return t.failPackage(e.Package)
	case e.Action == "fail":
		t.failed++
		t.hasFailedTest[e.Package] = true
		show = strings.Join(t.output[id], "")
	case e.Action == "pass" && e.Test != "":
		t.passed++
	case e.Action == "skip" && e.Test != "":
		t.skipped[reason(t.output[id])]++
	default:
		return ""
	}
	delete(t.output, id)
	return show
}

// failPackage counts as failed the tests of pkg that a panic or a timeout kept from ending, and returns their output.
// A package that fails without a failed test, as when it doesn't build, counts as one failure.
func (t *tally) failPackage(pkg string) (show string) {
	for id, lines := range t.output {
		if id.pkg == pkg {
			t.failed++
			t.hasFailedTest[pkg] = true
			show += strings.Join(lines, "")
		}
	}
	if !t.hasFailedTest[pkg] {
		t.failed++
	}
	return show
}

var logLine = regexp.MustCompile(`^\s+\S+\.go:\d+: (.*)`)

// reason returns the last message that a test logged, which for a skipped test is the argument of t.Skip.
func reason(output []string) string {
	for _, line := range slices.Backward(output) {
		if m := logLine.FindStringSubmatch(line); m != nil {
			return m[1]
		}
	}
	return "no reason was given"
}

// String returns the closing lines: one for each reason to skip, and the totals.
func (t *tally) String() string {
	var text strings.Builder
	skipped := 0
	for _, why := range slices.Sorted(maps.Keys(t.skipped)) {
		fmt.Fprintf(&text, "%4d skipped: %s\n", t.skipped[why], why)
		skipped += t.skipped[why]
	}
	fmt.Fprintf(&text, "%d passed, %d failed, %d skipped\n", t.passed, t.failed, skipped)
	return text.String()
}
