package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"flowprobe/internal/cli/manual"
	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/flowipfix"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/query/field"
)

// fieldsHelp lists the fields in the help of --fields and --by.
var fieldsHelp = strings.Join(field.Names(), ", ") +
	", a prefix such as src/24, or any IPFIX information element (see 'probe help fields')"

// fieldsTopic returns the help that says what each field is.
func fieldsTopic() *manual.Topic {
	topic := &manual.Topic{
		Name:  "fields",
		Short: "The fields for --by, --fields, --sort and filters",
		Before: "These short fields mean the same for every exporter. " +
			"They go into --by, --fields, dump's --sort and filters.",
	}
	var addresses, own []string
	for _, short := range field.Shorts {
		topic.Terms = append(topic.Terms, manual.Term{Name: short.Name, Meaning: short.Help})
		if short.TakesPrefix() {
			addresses = append(addresses, short.Name)
		}
	}
	for _, e := range flowipfix.EnterpriseElements() {
		own = append(own, e.Name)
	}
	topic.Remarks = []string{
		"A field of addresses (" + strings.Join(addresses, ", ") + ") may have a prefix length. " +
			"src/24 is the source's /24, or its /64 in IPv6, and src/24/48 gives both lengths.",
		"Any IPFIX information element is a field too, by its name, such as minimumTTL, or by its number, " +
			"such as 52 or 6871/14. 'probe dump --format json' shows the elements that a file has.",
		"Besides IANA's elements, the probe may write " + strings.Join(own, ", ") + ".",
	}
	return topic
}

// checkFields looks for names, given with flag, that are neither short fields nor known elements. It returns a usage
// error if the list is empty but not nil, if every name is unknown, or if allNeeded is set and any is. Otherwise it
// logs a warning for each unknown name.
func (o *readOptions) checkFields(flag string, names []string, allNeeded bool) error {
	var unknown []string
	for _, name := range names {
		short, err := field.Named(name)
		if err != nil {
			return usageError(fmt.Sprintf("--%s: %v", flag, err))
		}
		if _, ok := o.Elements.FromKey(name); !ok && short == nil {
			unknown = append(unknown, name)
		}
	}
	known := append(field.Names(), o.Elements.Names()...)
	if len(unknown) > 0 { // the files may define these elements
		defined, err := o.files.Columns(true)
		if err != nil {
			return err
		}
		known = slices.Concat(known, discover.Keys(defined), o.files.Described)
		unknown = slices.DeleteFunc(unknown, func(name string) bool { return slices.Contains(known, name) })
	}
	var problems []string
	for _, name := range unknown {
		hint := suggest.Hint(name, known)
		if meant := field.ForSynonym(name); meant != "" {
			hint = suggest.Hint(meant, []string{meant})
		}
		problems = append(problems, fmt.Sprintf("--%s: %s is no known element or short field%s", flag, name, hint))
	}
	noneKnown := names != nil && len(unknown) == len(names)
	if noneKnown || allNeeded && len(unknown) > 0 {
		return usageError(cmp.Or(strings.Join(problems, "\n"), "--"+flag+" names nothing"))
	}
	for _, problem := range problems {
		slog.Warn(problem)
	}
	return nil
}
