package config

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

func needsQuotes(lines []string, number int, why string) error {
	remedy := "write: " + strings.TrimSpace(quoted(lines[number-1]))
	if inBrackets.MatchString(lines[number-1]) {
		remedy = "put that item in quotes, as in ['!a', b]"
	}
	return &textfile.LineError{Line: number, Cause: fmt.Errorf("%s, so %s", why, remedy)}
}

// explainSyntax looks for the line that only lacks quotes.
func explainSyntax(text string, err error) error {
	lines, tries := lineBreaks.Split(text, -1), 0
	for i, line := range lines {
		if m := entry.FindStringSubmatch(line); m == nil || strings.TrimSpace(m[1]) == "" || yaml.Unmarshal([]byte(line), &yaml.Node{}) == nil {
			continue
		}
		mended := slices.Concat(lines[:i], []string{quoted(line)})
		if yaml.Unmarshal([]byte(strings.Join(mended, "\n")), &yaml.Node{}) == nil && !isOpen(line) {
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
	return strings.Count(line, "[") > strings.Count(line, "]") || strings.Count(line, `"`)%2+strings.Count(line, "'")%2 > 0
}

// checkDropped refuses a value that starts with what YAML takes for a tag or an
// anchor, and so would leave out.
func checkDropped(text string, root *yaml.Node) error {
	lines, used := lineBreaks.Split(text, -1), map[*yaml.Node]bool{}
	nodes := []*yaml.Node{root}
	for i := 0; i < len(nodes); i++ {
		nodes, used[nodes[i].Alias] = append(nodes, nodes[i].Content...), true
	}
	var line []rune
	for i, n := range nodes {
		if n.Line < 1 || n.Line > len(lines) {
			continue
		}
		if i == 0 || n.Line != nodes[i-1].Line {
			line = []rune(lines[n.Line-1])
		}
		at := min(n.Column-1, len(line))
		source := strings.TrimLeft(strings.TrimPrefix(string(line[at:min(at+200, len(line))]), "&"+n.Anchor), " \t")
		switch {
		case n.Anchor != "" && !used[n]:
			return needsQuotes(lines, n.Line, `YAML drops a word that starts with "&"`)
		case strings.HasPrefix(source, "!") && (n.Style&yaml.TaggedStyle == 0 || !slices.Contains(plainTags, n.Tag)):
			return needsQuotes(lines, n.Line, `YAML drops a word that starts with "!"`)
		}
	}
	return nil
}
