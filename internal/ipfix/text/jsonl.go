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

// Object is a record that was read from another format.
type Object struct {
	Header ipfix.Header // ExportTime is 0 unless it was given
	Scopes int
	Nodes  []ipfix.Node
}

// ReadJSON passes on each object of JSON Lines. An object may also be spread
// over lines, with its outer braces on lines of their own. A line at fault goes
// to onDamage, and an error from there ends the reading.
func ReadJSON(in io.Reader, m *ipfix.Model, each func(*Object) error, onDamage func(error) error) error {
	var spread []byte
	first, depth := 0, 0
	p := parser{Model: m, hints: 20}
	err := textfile.Lines(in, func(number int, line []byte, fault error) error {
		if spread != nil || string(line) == "{" {
			if spread == nil {
				first, depth = number, 0
			}
			spread, depth = append(append(spread, line...), ' '), depth+bytes.Count(line, []byte("{"))-bytes.Count(line, []byte("}"))
			if fault == nil && len(spread) < textfile.MaxLine && (line[0] != '}' || depth > 0) {
				return nil
			}
			number, line, spread = first, spread, nil
		}
		var o Object
		if fault == nil {
			fault = p.object(&o, line)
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
		return onDamage(&textfile.LineError{Line: first, Cause: errors.New("the object never ends")})
	}
	return err
}

// parser takes apart JSON that is known to be valid. Unlike encoding/json, it
// keeps the order of keys without boxing each token.
type parser struct {
	*ipfix.Model
	hints int // left to give; they are slow
}

func (p *parser) object(o *Object, line []byte) (err error) {
	if !json.Valid(line) {
		return fmt.Errorf("it is not JSON: %w", json.Unmarshal(line, new(json.RawMessage)))
	}
	o.Header.Domain = DefaultDomain
	o.Nodes, err = p.fields(line, 0, func(key string, n uint32) bool {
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

// items yields the members of an array, or by turns the keys and values of an object.
func items(raw []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		depth, start, quoted := 0, 1, false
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

func members(raw []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		var key []byte
		for item := range items(raw) {
			if key == nil {
				key = item
			} else if name := unquote(key); string(item) != "null" && !yield(name, item) {
				return
			} else {
				key = nil
			}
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
	_ = json.Unmarshal(raw, &s) // it is valid
	return s
}

func (p *parser) unknown(name string) error {
	hint := ""
	p.hints--
	if p.hints >= 0 {
		hint = suggest.Hint(name, p.Names())
	}
	return fmt.Errorf("%.60q is no known element%s", name, cmp.Or(hint, " (--elements adds a vendor's)"))
}

func (p *parser) fields(raw []byte, depth int, header func(string, uint32) bool) (nodes []ipfix.Node, err error) {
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
			return nil, p.unknown(key)
		}
		if err := p.value(&n, value, depth); err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
		nodes = append(nodes, n)
	}
	return nodes, nil
}

func (p *parser) value(n *ipfix.Node, raw []byte, depth int) (err error) {
	switch compound := raw[0] == '{' || raw[0] == '['; {
	case !n.Type.IsList() && !compound:
		n.Value, err = ParseValue(n.Element, unquote(raw))
		return err
	case !n.Type.IsList():
		return fmt.Errorf("%.60s is no %v value", raw, n.Type)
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
	return p.list(n, values, depth+1)
}

func (p *parser) list(n *ipfix.Node, values []byte, depth int) error {
	if n.Type == ipfix.TypeSubTemplateList {
		return p.group(n, values, depth)
	}
	if n.Type == ipfix.TypeBasicList && n.Member.Name == "" {
		return errors.New(`this list needs an "element"`)
	}
	for item := range items(values) {
		var err error
		if n.Type == ipfix.TypeBasicList {
			n.Members = append(n.Members, ipfix.Node{Element: n.Member})
			err = p.value(&n.Members[len(n.Members)-1], item, depth)
		} else {
			err = p.group(n, item, depth)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *parser) group(n *ipfix.Node, raw []byte, depth int) error {
	if raw[0] != '[' {
		return errors.New("the values of a subTemplateMultiList must be arrays of records")
	}
	var group [][]ipfix.Node
	for item := range items(raw) {
		nodes, err := p.fields(item, depth, nil)
		if err != nil {
			return err
		}
		group = append(group, nodes)
	}
	n.Groups = append(n.Groups, group)
	return nil
}
