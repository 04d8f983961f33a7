package top

// This file says what the columns of --show mean.

import (
	"fmt"
	"slices"
	"strings"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/query/field"
	"flowprobe/internal/query/group"
)

// MaxShown is the most columns that Config.Show may name.
const MaxShown = 16

// Column is a figure that each row has besides its three counts.
type Column struct {
	Name  string // as it was typed, such as distinct:dst
	Field string // that the figure is made of; empty for sent and received
	// IsTime says that the figure is a time, in seconds since 1970. It is valid once the Query has finished.
	IsTime bool

	role  role
	op    group.Op
	short *field.Short // nil unless Field is a short field
}

// role is how a column gets its figure.
type role uint8

const (
	combined role = iota // the values of Field are combined by the op
	distinct             // the different values of Field are counted
	sent                 // the octets that the row's host sent
	received             // the octets that were sent to the row's host
)

// functionNames are the words that may stand before a colon. The first four are in the order of the group.Op constants.
var functionNames = []string{"sum", "mean", "max", "min", "distinct"}

func namesFunction(name string) bool { return strings.Contains(name, ":") }

// parseColumn parses a name such as distinct:dst. The values of an element that only a file defines are checked when
// they are read.
func parseColumn(name string) (c Column, err error) {
	function, fieldName, _ := strings.Cut(name, ":")
	i := slices.Index(functionNames, function)
	if i < 0 || fieldName == "" {
		return c, fmt.Errorf("%q is none of sum:FIELD, mean:FIELD, max:FIELD, min:FIELD and distinct:FIELD%s",
			name, hintAtFunction(function))
	}
	c = Column{Name: name, Field: fieldName, op: group.Op(i)}
	if function == "distinct" {
		c.role, c.op = distinct, group.Sum
	}
	if c.short, err = field.Named(fieldName); err != nil {
		return c, err
	}
	if c.short != nil {
		if c.isAdditive() && c.short.IsIdentifier {
			return c, fmt.Errorf("%s means nothing, since %s is no quantity; distinct:%[2]s counts its values",
				name, fieldName)
		}
		return c, c.checkKind(c.short.Kind)
	}
	if e, ok := new(ipfix.Model).Named(fieldName); ok && e != ipfix.Raw(e.ID) {
		return c, c.checkKind(field.Kind(e.Type))
	}
	return c, nil
}

func hintAtFunction(function string) string {
	if slices.Contains(functionNames, function) {
		return ""
	}
	synonyms := map[string]string{"avg": "mean", "average": "mean", "count": "distinct", "uniq": "distinct"}
	if meant, ok := synonyms[function]; ok {
		function = meant
	}
	return suggest.Hint(function, functionNames)
}

// isAdditive reports whether the column adds up the values of a field.
func (c *Column) isAdditive() bool {
	return c.role == combined && (c.op == group.Sum || c.op == group.Mean)
}

// checkKind fails unless the column can be made of values of a kind.
func (c *Column) checkKind(kind field.Kind) error {
	switch {
	case c.role == distinct || isNumber(kind) || isTime(kind) && !c.isAdditive():
		return nil
	case isTime(kind):
		return fmt.Errorf("%s means nothing, since %s is a time; min:%[2]s and max:%[2]s give the first and the last",
			c.Name, c.Field)
	}
	return fmt.Errorf("%s means nothing, since %s is no number; distinct:%[2]s counts its values", c.Name, c.Field)
}

func isNumber(kind field.Kind) bool {
	t := ipfix.Type(kind)
	return kind == field.Real || t.IsUnsigned() && t != ipfix.TypeUnsigned256 || t.IsSigned() ||
		t == ipfix.TypeFloat32 || t == ipfix.TypeFloat64
}

func isTime(kind field.Kind) bool { return kind == field.Instant || ipfix.Type(kind).IsTime() }

// directedNames returns the field that the column reads for a record's forward direction, and the one for its reply.
// An empty name says that the direction has no value. So a value that describes one direction counts only for that.
func (c *Column) directedNames() (forward, reply string) {
	switch {
	case c.Field == "rpackets" || c.Field == "roctets":
		return "", c.Field[1:]
	case c.short != nil:
		return c.Field, c.Field
	}
	name := c.elementName()
	if strings.HasPrefix(name, "reverse") || strings.HasPrefix(name, "responder") {
		return "", c.Field
	}
	if strings.HasPrefix(name, "initiator") {
		return c.Field, ""
	}
	for _, opposite := range [][2]string{{"source", "destination"}, {"destination", "source"}} {
		if rest, ok := strings.CutPrefix(name, opposite[0]); ok {
			return c.Field, opposite[1] + rest
		}
	}
	return c.Field, "reverse" + strings.ToUpper(name[:1]) + name[1:]
}

// elementName returns the name of the column's element, also if one of IANA's was given by its number.
func (c *Column) elementName() string {
	var model ipfix.Model
	if raw, ok := model.Named(c.Field); ok {
		if e, isKnown := model.Element(raw.ID); isKnown {
			return e.Name
		}
	}
	return c.Field
}
