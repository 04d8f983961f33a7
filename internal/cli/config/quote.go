package config

// This file finds values that YAML would reject or silently change for lack of quotes, such as
// the filter "! port 53", and tells the user what to write instead.

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"flowprobe/internal/cli/textfile"
)

var (
	// entry splits a line into its key or dash, its value and any comment.
	entry      = regexp.MustCompile(`^(\s*(?:[\w-]+:|-)\s+|\s*)(\S.*?)(\s+#.*|\s*)$`)
	inBrackets = regexp.MustCompile(`^\s*([\w-]+:\s+)?[\[{].*[\]}]\s*(#.*)?$`)
	lineBreaks = regexp.MustCompile("\r\n|[\r\n\u0085\u2028\u2029]")
	plainTags  = []string{"!!str", "!!int", "!!float", "!!bool", "!!null", "!!seq", "!!map"}
)

// quoted returns a line with its value in quotes.
func quoted(line string) string {
	m := entry.FindStringSubmatch(line)
	if m == nil {
		return line
	}
	return m[1] + "'" + strings.ReplaceAll(m[2], "'", "''") + "'"
}

// needsQuotes returns the error for an unquoted value, with the corrected line as its remedy.
// number counts lines from 1.
func needsQuotes(lines []string, number int, why string) error {
	remedy := "write: " + strings.TrimSpace(quoted(lines[number-1]))
	if inBrackets.MatchString(lines[number-1]) {
		remedy = "put that item in quotes, as in ['!a', b]"
	}
	return &textfile.LineError{Line: number, Cause: fmt.Errorf("%s, so %s", why, remedy)}
}

// isYAML reports whether text has valid syntax.
func isYAML(text string) bool { return yaml.Unmarshal([]byte(text), &yaml.Node{}) == nil }

// explainSyntax rewords a syntax error. If a line that is invalid by itself becomes valid with its
// value in quotes, the result names that line. At most ten lines are tried.
func explainSyntax(text string, err error) error {
	lines := lineBreaks.Split(text, -1)
	tries := 0
	for i, line := range lines {
		m := entry.FindStringSubmatch(line)
		hasKeyOrDash := m != nil && strings.TrimSpace(m[1]) != ""
		if !hasKeyOrDash || isYAML(line) {
			continue
		}
		corrected := slices.Concat(lines[:i], []string{quoted(line)})
		if isYAML(strings.Join(corrected, "\n")) && !isOpen(line) {
			return needsQuotes(lines, i+1, "YAML cannot read this value")
		}
		tries++
		if tries == 10 {
			break
		}
	}
	return errors.New(strings.TrimPrefix(err.Error(), "yaml: "))
}

// isOpen reports whether a list or a quote may go on in the next line.
func isOpen(line string) bool {
	openList := strings.Count(line, "[") > strings.Count(line, "]")
	openQuote := strings.Count(line, `"`)%2 == 1 || strings.Count(line, "'")%2 == 1
	return openList || openQuote
}

// checkDropped refuses a value that starts with what YAML takes for a tag or an
// anchor, and so would leave out.
func checkDropped(text string, root *yaml.Node) error {
	lines := lineBreaks.Split(text, -1)
	used := map[*yaml.Node]bool{} // the nodes that an alias refers to
	nodes := []*yaml.Node{root}
	for i := 0; i < len(nodes); i++ {
		nodes = append(nodes, nodes[i].Content...)
		used[nodes[i].Alias] = true
	}
	var line []rune // a node's column counts characters
	for i, n := range nodes {
		if n.Line < 1 || n.Line > len(lines) {
			continue
		}
		if i == 0 || n.Line != nodes[i-1].Line {
			line = []rune(lines[n.Line-1])
		}
		at := min(n.Column-1, len(line))
		// The parser keeps no trace of a bare "!", so look at the node's source, behind any anchor.
		source := string(line[at:min(at+200, len(line))])
		source = strings.TrimLeft(strings.TrimPrefix(source, "&"+n.Anchor), " \t")
		switch {
		case n.Anchor != "" && !used[n]:
			return needsQuotes(lines, n.Line, `YAML drops a word that starts with "&"`)
		case strings.HasPrefix(source, "!") && (n.Style&yaml.TaggedStyle == 0 || !slices.Contains(plainTags, n.Tag)):
			return needsQuotes(lines, n.Line, `YAML drops a word that starts with "!"`)
		}
	}
	return nil
}
