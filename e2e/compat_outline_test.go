package e2e_test

// An outline is a list of what a script can rely on in some output: keys, columns, messages and metric names. Today's
// output may add to a release's outline, and must lack nothing of it.

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// outputKind says how much of a command's standard output has to stay.
type outputKind int

const (
	forPeople  outputKind = iota // nothing is compared
	sameLines                    // every line stays
	csvColumns                   // every line stays, and may gain columns at its end
	jsonKeys                     // every key stays, with its type; values differ between runs
	jsonValues                   // every key stays, with its value
)

func (kind outputKind) compare(t *testing.T, what, before, now string) {
	t.Helper()
	linesBefore, linesNow := strings.Split(before, "\n"), strings.Split(now, "\n")
	switch kind {
	case sameLines:
		keepsAll(t, what, linesBefore, linesNow)
	case csvColumns:
		AtLeast(t, what+": the release's lines", len(linesBefore), 3)
		Equal(t, what+": lines", len(linesNow), len(linesBefore))
		for i := range min(len(linesBefore), len(linesNow)) {
			if !strings.HasPrefix(linesNow[i]+",", linesBefore[i]+",") {
				t.Errorf("%s: line %d:\n got %s\nwant %s", what, i+1, linesNow[i], linesBefore[i])
			}
		}
	case jsonKeys, jsonValues:
		keepsAll(t, what, jsonOutline(t, before, kind == jsonValues), jsonOutline(t, now, kind == jsonValues))
		if kind == jsonValues {
			Equal(t, what+": lines", len(linesNow), len(linesBefore))
		}
	}
}

// keepsAll fails the test unless today's outline has all of a release's.
func keepsAll(t *testing.T, what string, before, now []string) {
	t.Helper()
	lost := slices.DeleteFunc(slices.Clone(before), func(item string) bool { return slices.Contains(now, item) })
	if len(lost) > 0 {
		slices.Sort(lost)
		list := strings.Join(slices.Compact(lost), "\n")
		t.Errorf("%s: the release had, and today's binary lacks:\n%.3000s", what, list)
	}
}

// jsonOutline lists the paths in a stream of JSON values, each with its type, or else with its value.
func jsonOutline(t *testing.T, text string, withValues bool) (outline []string) {
	t.Helper()
	var walk func(path string, value json.RawMessage)
	walk = func(path string, value json.RawMessage) {
		var object map[string]json.RawMessage
		var array []json.RawMessage
		switch {
		case withValues && value[0] != '{':
			outline = append(outline, path+" = "+string(value))
		case value[0] == '{':
			Must(t, json.Unmarshal(value, &object))
			for name, member := range object {
				walk(path+"."+name, member)
			}
		case value[0] == '[':
			Must(t, json.Unmarshal(value, &array))
			for _, member := range array {
				walk(path+"[]", member)
			}
		case strings.HasSuffix(path, ".status") || path == ".ok": // verdicts, which scripts test
			outline = append(outline, path+" = "+string(value))
		default:
			outline = append(outline, path+" is "+scalarType(value))
		}
	}
	decoder := json.NewDecoder(strings.NewReader(text))
	for n := 1; ; n++ {
		var value json.RawMessage
		if err := decoder.Decode(&value); err == io.EOF {
			break
		} else if err != nil {
			t.Fatalf("%v in:\n%.2000s", err, text)
		}
		if withValues {
			walk(fmt.Sprint("line ", n), value)
		} else {
			walk("", value)
		}
	}
	AtLeast(t, "values in the JSON", len(outline), 1)
	return outline
}

func scalarType(value []byte) string {
	switch {
	case value[0] == '"':
		return "a string"
	case bytes.ContainsAny(value[:1], "tf"):
		return "a boolean"
	case value[0] == 'n':
		return "null"
	}
	return "a number"
}

var (
	textLogLine = regexp.MustCompile(`^time=\S+ level=(\w+) msg=("(?:[^"\\]|\\.)*"|\S+)(.*)`)
	textLogKey  = regexp.MustCompile(` (\w+)=(?:"(?:[^"\\]|\\.)*"|\S*)`)
	summaryLine = regexp.MustCompile(`^([a-z]+)  +\S`)
	numbers     = regexp.MustCompile(`\d+`)
)

// logOutline lists the messages on standard error with their levels and keys, and the names of a summary's lines.
// The words of a final error are for people, and the exit status stands for them.
func logOutline(t *testing.T, log string) (outline []string) {
	t.Helper()
	for line := range strings.Lines(log) {
		if match := textLogLine.FindStringSubmatch(line); match != nil {
			message := match[1] + " " + match[2]
			outline = append(outline, message)
			for _, attribute := range textLogKey.FindAllStringSubmatch(match[3], -1) {
				outline = append(outline, message+" with "+attribute[1])
			}
		} else if strings.HasPrefix(line, "{") {
			var known struct{ Level, Msg string }
			Must(t, json.Unmarshal([]byte(line), &known))
			for _, item := range jsonOutline(t, line, false) {
				outline = append(outline, known.Level+" "+known.Msg+" with "+item)
			}
		} else if match := summaryLine.FindStringSubmatch(line); match != nil && match[1] == "frames" {
			outline = append(outline, "summary "+numbers.ReplaceAllString(line, "N"))
		} else if match != nil {
			outline = append(outline, "summary "+match[1])
		}
	}
	return outline
}

// keepsLog fails the test unless today's log has every message and key of a release's.
func keepsLog(t *testing.T, what, before, now string) {
	t.Helper()
	keepsAll(t, what+": log", logOutline(t, before), logOutline(t, now))
}

// varyingLabel matches the label values that name a test's own directories, ports and build.
var varyingLabel = regexp.MustCompile(`(output|version)="[^"]*"`)

// metricOutline lists the types of a page of metrics, and its series with their labels.
func metricOutline(t *testing.T, page string) (outline []string) {
	t.Helper()
	for line := range strings.Lines(page) {
		if strings.HasPrefix(line, "# TYPE flowprobe_") {
			outline = append(outline, strings.TrimSpace(line))
		} else if strings.HasPrefix(line, "flowprobe_") {
			series := line[:strings.LastIndexByte(line, ' ')]
			outline = append(outline, varyingLabel.ReplaceAllString(series, "$1"))
		}
	}
	AtLeast(t, "metrics on the page", len(outline), 10)
	return outline
}
