package text

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/cli/textfile"
	"flowprobe/internal/ipfix"
)

// specPattern matches name(enterprise/number)<type>[size]{context}, and captures the first three parts. The size and
// the context are optional, and ignored.
var specPattern = regexp.MustCompile(`^([^()<>]+)\(([^()]*)\)<([^<>]*)>(?:\[(?:\d+|v)\])?(?:\{[^{}]*\})?$`)

// ReadElements adds fully qualified IESpecs (RFC 7013, 10.1), one on each line, to m. A # starts a comment. It stops
// at the first bad line, with a *textfile.LineError.
func ReadElements(in io.Reader, m *ipfix.Model) error {
	return textfile.Lines(in, func(number int, line []byte, fault error) error {
		spec, _, _ := bytes.Cut(line, []byte("#"))
		if utf8.Valid(spec) && len(line) <= textfile.MaxLine { // a comment may be in any encoding
			fault = addElement(m, strings.Join(strings.Fields(string(spec)), ""))
		}
		if fault != nil {
			return &textfile.LineError{Line: number, Cause: fault}
		}
		return nil
	})
}

// addElement adds one IESpec, from which all white space has been removed, to m. An empty spec is no error.
func addElement(m *ipfix.Model, spec string) error {
	if spec == "" {
		return nil
	}
	parts := specPattern.FindStringSubmatch(spec)
	if parts == nil {
		return errors.New("it is not of the form name(enterprise/number)<type>[size]")
	}
	id, ok := ipfix.ParseElementID(parts[2])
	if !ok {
		return fmt.Errorf("%.60q is not ENTERPRISE/NUMBER, with a number up to 32767", parts[2])
	}
	var names []string
	for t := range ipfix.TypeCount {
		names = append(names, t.String())
		if strings.EqualFold(t.String(), parts[3]) {
			return m.Add(ipfix.Element{ID: id, Name: parts[1], Type: t})
		}
	}
	return fmt.Errorf("%.60q is no type%s", parts[3], suggest.Hint(parts[3], names))
}
