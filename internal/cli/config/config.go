// Package config sets a command's flags from a YAML file.
package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/cli/textfile"
)

// MaxSize is the size limit of a configuration file, in bytes. The caller applies it when it reads
// the file.
const MaxSize = 1 << 20

// overrides lists, for a flag on the command line, the keys of the file that are then ignored
// besides the flag's own, since they would conflict with it.
var overrides = map[string][]string{
	"interface": {"read"},
	"read":      {"interface", "user"},
	"write":     {"out-dir", "keep-for", "keep-size"},
	"out-dir":   {"write"},
	"no-sign":   {"key", "cert"},
	"key":       {"no-sign"},
}

// commandLineOnly are the flags that a file cannot set.
var commandLineOnly = []string{"config", "check-config", "help"}

// Apply sets each flag that the YAML in content names and that the command line has not set or
// overridden. It stops at the first fault, which is a *textfile.LineError where the line is known.
func Apply(flags *pflag.FlagSet, content []byte) error {
	root, err := parse(content)
	if root == nil {
		return err
	}
	var known, overridden []string
	flags.VisitAll(func(f *pflag.Flag) {
		if !slices.Contains(commandLineOnly, f.Name) {
			known = append(known, f.Name)
		}
		if f.Changed {
			overridden = append(overridden, f.Name)
			overridden = append(overridden, overrides[f.Name]...)
		}
	})
	seen := map[string]int{} // the line of each key so far
	for pair := range slices.Chunk(root.Content, 2) {
		key := pair[0].Value
		switch {
		case !slices.Contains(known, key):
			err = fmt.Errorf("unknown key %q%s", key, suggest.Hint(key, known))
		case seen[key] > 0:
			err = fmt.Errorf("%s is set already, in line %d (give several values as a list)", key, seen[key])
		case !slices.Contains(overridden, key):
			err = set(flags.Lookup(key), pair[1])
		}
		seen[key] = pair[0].Line
		if err != nil {
			return &textfile.LineError{Line: pair[0].Line, Cause: err}
		}
	}
	return nil
}

// parse returns the file's top-level mapping. It returns nil for an empty file, and with any error.
func parse(content []byte) (*yaml.Node, error) {
	text, err := io.ReadAll(textfile.Decode(bytes.NewReader(content)))
	if err != nil {
		return nil, err
	}
	text = bytes.TrimRight(text, "\x1a")                         // DOS ends a file with Ctrl-Z
	text = bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")) // pasted text may have no-break spaces
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, &textfile.LineError{Line: i + 1, Cause: errors.New("it is not UTF-8 (save the file as UTF-8)")}
		}
	}
	var document, another yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, nil
	} else if err != nil {
		return nil, explainSyntax(string(text), err)
	}
	root := document.Content[0]
	switch err := decoder.Decode(&another); {
	case !errors.Is(err, io.EOF) && (err != nil || another.Content[0].Tag != "!!null"):
		return nil, errors.New("more follows the first YAML document")
	case root.Tag == "!!null":
		return nil, nil
	case root.Kind != yaml.MappingNode:
		cause := errors.New(`want lines of "key: value", with a space after the colon`)
		return nil, &textfile.LineError{Line: root.Line, Cause: cause}
	}
	if err := checkDropped(string(text), root); err != nil {
		return nil, err
	}
	return root, nil
}

var booleans = map[string]string{"yes": "true", "on": "true", "no": "false", "off": "false"}

// set gives a flag the value of a YAML scalar, or the values of a list of scalars.
func set(f *pflag.Flag, node *yaml.Node) error {
	node = cmp.Or(node.Alias, node)
	values := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		values = node.Content
	}
	var texts []string
	for _, v := range values {
		v = cmp.Or(v.Alias, v)
		isHome := v.Value == "~" && isPath(f) // YAML takes a bare ~ for null
		if v.Kind != yaml.ScalarNode || v.Tag == "!!null" && !isHome {
			return fmt.Errorf("%s needs a plain value, or a list of them", f.Name)
		}
		texts = append(texts, strings.TrimSpace(v.Value))
	}
	// A flag that is not repeatable takes a list only if its own syntax is a list with commas.
	if _, repeatable := f.Value.(pflag.SliceValue); !repeatable && len(texts) > 1 {
		if f.Value.Type() != "LIST" && f.Value.Type() != "KIND=PORT" {
			return fmt.Errorf("%s takes one value", f.Name)
		}
		texts = []string{strings.Join(texts, ",")}
	}
	for _, text := range texts {
		if f.Value.Type() == "bool" {
			text = cmp.Or(booleans[strings.ToLower(text)], text)
		}
		if err := f.Value.Set(text); err != nil {
			return fmt.Errorf("%s: %w", f.Name, explain(err, text, f))
		}
	}
	return nil
}

// explain rewords the error of a boolean flag, which would otherwise be that of strconv.
func explain(err error, text string, f *pflag.Flag) error {
	if f.Value.Type() == "bool" {
		return fmt.Errorf("%q is neither true nor false", text)
	}
	return err
}
