package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/query/field"
)

// fieldsHelp lists the fields in the help of --fields and --by.
const fieldsHelp = "start, end, duration, src, dst, src/24, sport, dport, proto, packets, octets, flags, " +
	"vlan, label, labels, vni, ingress, egress, sampling, exporter, name, or any IPFIX information element"

// fieldSynonyms maps other tools' field names to our short fields. They are suggested, not accepted.
var fieldSynonyms = map[string]string{
	"srcip": "src", "sip": "src", "source": "src", "ip": "src", "host": "src",
	"dstip": "dst", "dip": "dst", "destination": "dst",
	"srcport": "sport", "dstport": "dport", "port": "dport",
	"time": "start", "tstart": "start", "tend": "end",
	"bytes": "octets", "protocol": "proto", "mpls": "label", "sni": "name", "router": "exporter",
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
		meant := cmp.Or(fieldSynonyms[strings.ToLower(name)], name)
		hint := suggest.Hint(meant, known)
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
