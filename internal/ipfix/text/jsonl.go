package text

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"strconv"
	"strings"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/cli/textfile"
	"flowprobe/internal/ipfix"
)

// Object is a record that was read from a format other than IPFIX, in the form that ipfix.Session.Assemble takes.
type Object struct {
	Header ipfix.Header // ExportTime is 0 unless it was given
	Scopes int          // the number of scope fields; 0 for a flow record
	Nodes  []ipfix.Node
}

// Vocabulary finds the elements that keys name. Its methods are those of ipfix.Model.
type Vocabulary interface {
	FromKey(key string) (ipfix.Node, bool)
	Named(name string) (ipfix.Element, bool)
	Names() []string
}

// ReadJSON calls each with every object of JSON Lines, looking its keys up in m. An object may also be spread over
// several lines, if its outer braces are on lines of their own.
//
// If a line is bad, or each fails for it, onDamage gets a *textfile.LineError. Reading goes on unless onDamage
// returns an error.
func ReadJSON(in io.Reader, m Vocabulary, each func(*Object) error, onDamage func(error) error) error {
	var (
		spread    []byte // the lines so far of an object that is spread over several; nil outside such an object
		firstLine int    // the number of its first line
		depth     int    // its braces that are still open
	)
	p := parser{Vocabulary: m, hintsLeft: 20}
	err := textfile.Lines(in, func(number int, line []byte, fault error) error {
		if spread != nil || string(line) == "{" {
			if spread == nil {
				firstLine = number
				depth = 0
			}
			spread = append(append(spread, line...), ' ')
			depth += bytes.Count(line, []byte("{")) - bytes.Count(line, []byte("}"))
			if fault == nil && len(spread) < textfile.MaxLine && (line[0] != '}' || depth > 0) {
				return nil
			}
			// Go on as if the whole object stood on its first line.
			number, line = firstLine, spread
			spread = nil
		}
		var o Object
		if fault == nil {
			fault = p.parseObject(&o, line)
		}
		if fault == nil {
			fault = each(&o)
		}
		if fault != nil {
			return onDamage(&textfile.LineError{Line: number, Cause: fault})
		}
		return nil
	})
	if err == nil && spread != nil {
		return onDamage(&textfile.LineError{Line: firstLine, Cause: errors.New("the object never ends")})
	}
	return err
}

// parser takes apart JSON that is known to be valid. Unlike encoding/json, it
// keeps the order of keys without boxing each token.
type parser struct {
	Vocabulary
	hintsLeft int // how many more unknown keys get a spelling suggestion, which is slow to find
}

// parseObject parses one record, with its header keys, into o.
func (p *parser) parseObject(o *Object, line []byte) (err error) {
	if !json.Valid(line) {
		return fmt.Errorf("it is not JSON: %w", json.Unmarshal(line, new(json.RawMessage)))
	}
	o.Header.Domain = DefaultDomain
	o.Nodes, err = p.parseFields(line, 0, func(key string, n uint32) bool {
		switch key {
		case ScopesKey:
			o.Scopes = int(n)
		case DomainKey:
			o.Header.Domain = n
		case ExportTimeKey:
			o.Header.ExportTime = n
		default:
			return false
		}
		return true
	})
	return err
}

// items yields the raw members of a valid JSON array, or the keys and values of an object in turn.
func items(raw []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		depth := 0
		start := 1      // of the current item
		quoted := false // inside a string
		for i := 0; i < len(raw); i++ {
			switch c := raw[i]; {
			case quoted && c == '\\':
				i++
			case c == '"':
				quoted = !quoted
			case quoted:
			case c == '{' || c == '[':
				depth++
			case depth > 1 && (c == '}' || c == ']'):
				depth--
			case depth == 1 && (c == ',' || c == ':' || c == '}' || c == ']'):
				if item := bytes.TrimSpace(raw[start:i]); len(item) > 0 && !yield(item) {
					return
				}
				start = i + 1
			}
		}
	}
}

// members yields the keys and raw values of a valid JSON object. It skips a member whose value is null.
func members(raw []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		var key []byte
		for item := range items(raw) {
			if key == nil {
				key = item
				continue
			}
			if string(item) != "null" && !yield(unquote(key), item) {
				return
			}
			key = nil
		}
	}
}

// unquote returns a string's content, or any other value as it stands.
func unquote(raw []byte) (s string) {
	switch {
	case raw[0] != '"':
		return string(raw)
	case bytes.IndexByte(raw, '\\') < 0:
		return string(raw[1 : len(raw)-1])
	}
	_ = json.Unmarshal(raw, &s) // the line has been validated
	return s
}

// unknownKey returns the error for a key that names no element.
func (p *parser) unknownKey(name string) error {
	hint := ""
	p.hintsLeft--
	if p.hintsLeft >= 0 {
		hint = suggest.Hint(name, p.Names())
	}
	return fmt.Errorf("%.60q is not a known element%s", name, cmp.Or(hint, " (--elements adds a vendor's)"))
}

// parseFields parses an object into a record's fields; depth is the number of lists around it. header, which is nil
// inside a list, is offered each key that starts with @ and has a number, and reports whether it knows the key.
func (p *parser) parseFields(raw []byte, depth int, header func(string, uint32) bool) (nodes []ipfix.Node, err error) {
	if raw[0] != '{' {
		return nil, errors.New("a record must be a JSON object")
	}
	for key, value := range members(raw) {
		if header != nil && strings.HasPrefix(key, "@") {
			if n, err := strconv.ParseUint(string(value), 10, 32); err == nil && header(key, uint32(n)) {
				continue
			}
		}
		n, ok := p.FromKey(strings.TrimSpace(key))
		if !ok {
			return nil, p.unknownKey(key)
		}
		if err := p.parseField(&n, value, depth); err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
		nodes = append(nodes, n)
	}
	return nodes, nil
}

// parseField parses a field's value into n, whose Element is set.
func (p *parser) parseField(n *ipfix.Node, raw []byte, depth int) (err error) {
	switch compound := raw[0] == '{' || raw[0] == '['; {
	case !n.Type.IsList() && !compound:
		n.Value, err = ParseValue(n.Element, unquote(raw))
		return err
	case !n.Type.IsList():
		return fmt.Errorf("%.60s is not a valid %v value", raw, n.Type)
	case raw[0] != '{':
		return errors.New(`a list must be {"semantic": ..., "values": [...]}`)
	case depth == ipfix.MaxNesting:
		return fmt.Errorf("lists are nested deeper than the limit of %d", ipfix.MaxNesting)
	}
	values := []byte("[]")
	n.Semantic = ipfix.Undefined
	for key, value := range members(raw) {
		var ok bool
		switch key {
		case "semantic":
			n.Semantic, ok = ipfix.ParseSemantic(unquote(value))
		case "element":
			n.Member, ok = p.Named(unquote(value))
		default:
			values, ok = value, key == "values" && value[0] == '['
		}
		if !ok {
			return fmt.Errorf("a list cannot have %.60q: %.60s", key, value)
		}
	}
	return p.parseList(n, values, depth+1)
}

// parseList parses the "values" array of a list into n.
func (p *parser) parseList(n *ipfix.Node, values []byte, depth int) error {
	if n.Type == ipfix.TypeSubTemplateList {
		return p.parseGroup(n, values, depth)
	}
	if n.Type == ipfix.TypeBasicList && n.Member.Name == "" {
		return errors.New(`this list needs an "element"`)
	}
	for item := range items(values) {
		var err error
		if n.Type == ipfix.TypeBasicList {
			n.Members = append(n.Members, ipfix.Node{Element: n.Member})
			err = p.parseField(&n.Members[len(n.Members)-1], item, depth)
		} else {
			err = p.parseGroup(n, item, depth)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// parseGroup parses an array of records, and adds it to n as a group.
func (p *parser) parseGroup(n *ipfix.Node, raw []byte, depth int) error {
	if raw[0] != '[' {
		return errors.New("the values of a subTemplateMultiList must be arrays of records")
	}
	var group [][]ipfix.Node
	for item := range items(raw) {
		nodes, err := p.parseFields(item, depth, nil)
		if err != nil {
			return err
		}
		group = append(group, nodes)
	}
	n.Groups = append(n.Groups, group)
	return nil
}
