package selector

// This file says how the values of each type are typed in a filter: as the commands print them.

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/filter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
	"flowprobe/internal/query/field"
)

// shortSyntax returns the syntax of a short field. It follows from the kind, except where a field's values have names.
func shortSyntax(name string, kind field.Kind, now time.Time) (s *filter.Syntax) {
	switch {
	case name == "proto":
		s = elementSyntax(ipfix.Element{ID: ipfix.ProtocolIdentifier, Type: ipfix.TypeUnsigned8}, now)
	case name == "event":
		s = eventSyntax()
	case name == "flags":
		s = &filter.Syntax{Kind: filter.Text, Unordered: true, ParseText: parseFlags,
			Want: "letters out of " + flow.TCPFlagLetters + ", such as SA for SYN and ACK"}
	case name == "exporter":
		s = &filter.Syntax{Kind: filter.Text, Unordered: true, ParseText: parseExporter,
			Want: "an exporter's address or host name"}
	case kind == field.Service:
		s = &filter.Syntax{Want: "a service such as tcp/443 or gre", ParseNumber: parseService}
	case kind == field.Pair:
		s = pairSyntax(name)
	case kind == field.Prefix:
		s = prefixSyntax(name)
	case classOf(kind) == addressClass:
		s = &filter.Syntax{Kind: filter.Address, Want: "an IP address or a prefix"}
	case kind == field.Real:
		s = &filter.Syntax{Want: "a number such as 0.5 or 2K, or a time such as 50ms", ParseNumber: parseReal}
	case kind == field.Instant:
		s = timeSyntax(now)
	case kind == field.Numbers:
		s = elementSyntax(ipfix.Element{Type: ipfix.TypeUnsigned32}, now)
	case kind < field.Instant:
		s = elementSyntax(ipfix.Element{Type: ipfix.Type(kind)}, now)
	default:
		s = &filter.Syntax{Kind: filter.Text, Want: "a text"}
	}
	stem, _, _ := strings.Cut(name, "/")
	s.LostInAggregates = slices.Contains([]string{"src", "dst", "host", "pair", "sport", "dport", "service"}, stem)
	return s
}

// elementSyntax returns the syntax of an element that is no list.
func elementSyntax(e ipfix.Element, now time.Time) (s *filter.Syntax) {
	switch classOf(field.Kind(e.Type)) {
	case unsignedClass:
		s = unsignedSyntax(e)
	case signedClass:
		size := 8 * int(e.Type.Size())
		s = &filter.Syntax{Want: fmt.Sprintf("a whole number of %d bits", size)}
		s.ParseNumber = func(word string) (uint64, bool) { return parseSigned(word, size) }
	case floatClass:
		s = &filter.Syntax{Want: "a number such as 0.5", ParseNumber: func(word string) (uint64, bool) {
			x, err := strconv.ParseFloat(word, 8*int(e.Type.Size()))
			return orderOfFloat(x), err == nil && !math.IsNaN(x)
		}}
	case timeClass:
		s = timeSyntax(now)
	case booleanClass:
		s = &filter.Syntax{Want: "true or false", Unordered: true, ParseNumber: func(word string) (uint64, bool) {
			value, err := text.ParseValue(e, word)
			return ipfix.Unsigned(value), err == nil
		}}
	case macClass:
		s = &filter.Syntax{Want: "a MAC address such as 02:00:5e:00:53:01", ParseNumber: filter.ParseMAC}
	case addressClass:
		isIPv4 := e.Type == ipfix.TypeIPv4Address
		s = &filter.Syntax{Kind: filter.Address, Want: "an IPv6 address or prefix"}
		if isIPv4 {
			s.Want = "an IPv4 address or prefix"
		}
		s.FitsAddress = func(first, _ netip.Addr) bool { return first.Is4() == isIPv4 }
	case stringClass:
		s = &filter.Syntax{Kind: filter.Text, Want: "a text"}
	default:
		s = &filter.Syntax{Kind: filter.Text, Want: "octets in hexadecimal, such as 0a1b"}
		if e.Type == ipfix.TypeUnsigned256 {
			s.Want = "a number such as 0x1b"
		}
		s.ParseText = func(word string) (string, bool) {
			value, err := text.ParseValue(e, word)
			return string(value), err == nil && !strings.HasPrefix(word, "-")
		}
	}
	s.LostInAggregates = slices.Contains([]ipfix.ElementID{
		ipfix.SourceIPv4Address, ipfix.SourceIPv6Address, ipfix.SourceTransportPort,
		ipfix.DestinationIPv4Address, ipfix.DestinationIPv6Address, ipfix.DestinationTransportPort,
	}, e.ID)
	return s
}

// unsignedSyntax takes a number that fits the element's type, or the name of one of its code points.
func unsignedSyntax(e ipfix.Element) *filter.Syntax {
	limit := uint64(math.MaxUint64) >> (64 - 8*e.Type.Size())
	s := &filter.Syntax{Want: fmt.Sprintf("a number up to %d", limit), Choices: text.CodeNames(e.ID)}
	if limit == math.MaxUint64 {
		s.Want = "a number such as 10 or 2M"
	} else if len(s.Choices) > 0 {
		s.Want += " or a name such as " + s.Choices[0]
	}
	s.ParseNumber = func(word string) (uint64, bool) {
		if n, err := strconv.ParseUint(word, 10, 64); err == nil { // the fast way, for long lists
			return n, n <= limit
		} else if code := text.CodeOf(e.ID, word); code >= 0 {
			return uint64(code), true
		}
		n, ok := filter.ParseSize(word)
		return n, ok && n <= limit
	}
	return s
}

// parseSigned reads a whole number that fits size bits.
func parseSigned(word string, size int) (uint64, bool) {
	digits, isNegative := strings.CutPrefix(word, "-")
	n, err := units.ParseNumber(digits)
	if isNegative {
		return orderOfSigned(-int64(n)), err == nil && n <= 1<<(size-1)
	}
	return orderOfSigned(int64(n)), err == nil && n < 1<<(size-1)
}

// parseReal reads a number, or a duration as seconds. A final "m" is minutes, and an "M" a million.
func parseReal(word string) (uint64, bool) {
	if x, err := strconv.ParseFloat(word, 64); err == nil {
		return orderOfFloat(x), !math.IsNaN(x)
	} else if d, err := units.ParseDuration(word); err == nil && !strings.HasSuffix(word, "M") {
		return orderOfFloat(float64(d) / 1e9), true
	}
	n, err := units.ParseNumber(word)
	return orderOfFloat(float64(n)), err == nil
}

// timeSyntax takes what --from does, except a time of day, whose date would have to come from the files.
func timeSyntax(now time.Time) *filter.Syntax {
	s := &filter.Syntax{
		Want: "a time with its date, such as 2026-01-31T12:00 (and its offset, if the clocks repeat or skip it)",
	}
	s.ParseNumber = func(word string) (uint64, bool) {
		m, err := units.ParseMoment(word, now)
		isOneMoment := m.Repeat.IsZero() && !m.IsSkipped
		return orderOfTime(m.Time), err == nil && isOneMoment && !units.IsTimeOfDay(word)
	}
	return s
}

func eventSyntax() *filter.Syntax {
	s := &filter.Syntax{Kind: filter.Text, Unordered: true, Choices: slices.Sorted(maps.Values(view.EventNames))}
	s.Want = "an event such as denied or nat44-session-created"
	s.ParseText = func(word string) (string, bool) {
		word = strings.ToLower(word)
		for event := view.Event(1); event < 2<<8; event++ { // an unregistered event has a name too, with its number
			if event.String() == word {
				return word, true
			}
		}
		return "", false
	}
	return s
}

// parseFlags puts the letters of TCP flags into the order in which they are printed. No letters are no flags.
func parseFlags(word string) (string, bool) {
	flags, ok := flow.ParseTCPFlags(word)
	return string(flow.AppendTCPFlags(nil, flags)), ok || word == ""
}

// parseExporter spells an address as it is printed. It refuses a prefix, since an exporter may be a name.
func parseExporter(word string) (string, bool) {
	if addr, err := netip.ParseAddr(word); err == nil {
		return addr.String(), true
	}
	return word, !strings.Contains(word, "/")
}

// parseService reads a protocol and, if that has ports, a port.
func parseService(word string) (uint64, bool) {
	name, port, hasPort := strings.Cut(word, "/")
	protocol, ok := flow.ProtocolNumber(name)
	if n, err := strconv.ParseUint(name, 10, 8); err == nil {
		protocol, ok = uint8(n), true
	}
	if !hasPort { // "tcp" alone would find only the records without ports, which nobody means
		return orderOfService(protocol, 0, false), ok && !(&flow.Tuple{Protocol: protocol}).HasPorts()
	}
	n, err := strconv.ParseUint(port, 10, 16)
	return orderOfService(protocol, uint16(n), true), ok && err == nil && (&flow.Tuple{Protocol: protocol}).HasPorts()
}

// prefixLength returns the length that a field such as src/24 or src/24/48 has for the family of addr.
func prefixLength(name string, addr netip.Addr) int {
	lengths := strings.Split(name+"/64", "/")[1:]
	if addr.Is6() {
		lengths = lengths[1:]
	}
	n, _ := strconv.Atoi(lengths[0]) // field.Named has checked it
	return n
}

// prefixSyntax is for a field such as src/24, which is compared by its first address.
func prefixSyntax(name string) *filter.Syntax {
	s := &filter.Syntax{Kind: filter.Address, Want: "a prefix no longer than that of " + name}
	s.FitsAddress = func(first, last netip.Addr) bool {
		length := prefixLength(name, first)
		begins := func(addr netip.Addr) bool { return netip.PrefixFrom(addr, length).Masked().Addr() == addr }
		return begins(first) && (!last.Next().IsValid() || begins(last.Next()))
	}
	return s
}

// pairSyntax takes two addresses in either order, or two prefixes for a field such as pair/24. It gives a field.Value.
func pairSyntax(name string) *filter.Syntax {
	member := func(word string) []byte {
		if strings.Contains(name, "/") {
			prefix, err := netip.ParsePrefix(word)
			if err != nil || prefix != prefix.Masked() || prefix.Bits() != prefixLength(name, prefix.Addr()) {
				return nil
			}
			return slices.Concat([]byte{byte(field.Prefix)}, prefix.Addr().AsSlice(), []byte{byte(prefix.Bits())})
		}
		switch addr, err := netip.ParseAddr(word); {
		case err != nil:
			return nil
		case addr.Is4():
			return append([]byte{byte(ipfix.TypeIPv4Address)}, addr.AsSlice()...)
		default:
			return append([]byte{byte(ipfix.TypeIPv6Address)}, addr.AsSlice()...)
		}
	}
	s := &filter.Syntax{Kind: filter.Text, Unordered: true}
	s.Want = `both ends as ` + name + ` prints them, in quotes and with a space between them`
	s.ParseText = func(word string) (string, bool) {
		one, other, _ := strings.Cut(word, " ")
		first, second := member(one), member(strings.TrimSpace(other))
		if bytes.Compare(first, second) > 0 {
			first, second = second, first
		}
		value := slices.Concat([]byte{byte(field.Pair), byte(len(first))}, first, second)
		return string(value), first != nil && len(first) == len(second)
	}
	return s
}
