package units

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata" // containers have no zones
)

const (
	datePattern   = `(\d{4})[-/]?(\d\d)[-/]?(\d\d)`
	clockPattern  = `(\d\d?):?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?`
	offsetPattern = `([+-]\d\d?)(?::?(\d\d))?`
)

var (
	// dateAndTime captures year, month and day (1 to 3); hour, minute, second and fraction (4 to 7);
	// a name of UTC (8); and the hours and minutes of an offset (9 and 10).
	dateAndTime = regexp.MustCompile(
		`^` + datePattern + `(?:[t ._]?` + clockPattern + `)? ?(?:(z|utc|gmt)|` + offsetPattern + `)?$`)
	timeOfDay   = regexp.MustCompile(`^\d\d?:\d\d`)
	inFileName  = regexp.MustCompile(`\d{8}t\d{6}z`)
	epochTime   = regexp.MustCompile(`^(@\d{1,11}|0|\d{5,7}|\d{9,11}|\d{13}|\d{16}|\d{19})(?:\.(\d+))?$`)
	agoSuffix   = regexp.MustCompile(`(?i)ago$`)
	offsetAlone = regexp.MustCompile(`^(?i:utc|gmt)?` + offsetPattern + `$`)
)

// IsTimeOfDay reports whether text is a time without a date.
func IsTimeOfDay(text string) bool { return timeOfDay.MatchString(strings.TrimSpace(text)) }

// ParseMoment reads a point in time: a date with an optional time and offset, a time of day on the
// date of now, "yesterday 14:00", "1h ago", seconds since 1970, or the name of a flow file. A time
// without an offset is in the zone of now.
func ParseMoment(text string, now time.Time) (Moment, error) {
	s := strings.ToLower(strings.Join(strings.Fields(text), " "))
	day, rest, _ := strings.Cut(s, " ")
	switch {
	case s == "now":
		return Moment{Time: now}, nil
	case day == "today":
		s = now.Format("2006-01-02 ") + rest
	case day == "yesterday":
		s = DayBefore(now).Format("2006-01-02 ") + rest
	case IsTimeOfDay(s):
		s = now.Format("2006-01-02 ") + s
	case strings.HasSuffix(s, "ago") || strings.HasPrefix(s, "-") || strings.HasPrefix(s, "now-"):
		before := agoSuffix.ReplaceAllString(strings.TrimSpace(text), "")
		if t, err := timeBefore(now, strings.TrimPrefix(strings.TrimPrefix(before, "now"), "-")); err == nil {
			return Moment{Time: t}, nil
		}
	}
	if m, ok := parseDate(s, now.Location()); ok {
		return m, nil
	} else if t, ok := parseEpoch(s); ok {
		return Moment{Time: t}, nil
	} else if m, ok := parseDate(inFileName.FindString(s), time.UTC); ok {
		return m, nil
	}
	const examples = "2026-01-31T12:00, 14:00, today, '1h ago' or 1769860800"
	return Moment{}, fmt.Errorf("%.60q is not a time such as %s", text, examples)
}

func atoi(digits string) int {
	n, _ := strconv.Atoi(digits) // 0 if there are none
	return n
}

// nanos converts the digits after a decimal point to nanoseconds.
func nanos(fraction string) int { return atoi((fraction + "000000000")[:9]) }

// parseDate reads a date in lower case, with an optional time. zone applies unless s has its own.
func parseDate(s string, zone *time.Location) (Moment, bool) {
	m := dateAndTime.FindStringSubmatch(s)
	if m == nil {
		return Moment{}, false
	}
	// Bare digits may be seconds since 1970, so they count as a date only if that is plausible.
	onlyDigits := strings.Trim(s, "0123456789") == ""
	if year := m[1]; onlyDigits && (len(s)%2 == 1 || year < "1970" || year > "2106") {
		return Moment{}, false
	}
	if m[8] != "" {
		zone = time.UTC
	} else if m[9] != "" {
		zone = fixedZone(m[9], m[10])
	}
	date, err := time.Parse("20060102", m[1]+m[2]+m[3])
	hour := atoi(m[4])
	minute := atoi(m[5])
	second := atoi(m[6])
	isEndOfDay := hour == 24 && minute == 0 && second == 0
	isValidClock := hour <= 23 && minute <= 59 && second <= 60 || isEndOfDay // 60 is a leap second
	if err != nil || zone == nil || !isValidClock {
		return Moment{}, false
	}
	reading := time.Date(date.Year(), date.Month(), date.Day(), hour, minute, second, nanos(m[7]), time.UTC)
	moment := momentAt(reading, zone)
	if m[4] == "" || isEndOfDay { // a day has one start, even if its midnight is skipped or repeated
		moment = Moment{Time: moment.Time}
	}
	return moment, true
}

// parseEpoch reads seconds since 1970. It also takes milli-, micro- and nanoseconds, which it tells
// by their number of digits.
func parseEpoch(s string) (time.Time, bool) {
	m := epochTime.FindStringSubmatch(s)
	if m == nil {
		return time.Time{}, false
	}
	seconds, fraction := strings.TrimPrefix(m[1], "@"), m[2]
	if len(seconds) > 11 {
		seconds, fraction = seconds[:10], seconds[10:]+fraction
	}
	return time.Unix(int64(atoi(seconds)), int64(nanos(fraction))), true
}

// fixedZone returns the zone with an offset of signed hours and optional minutes, or nil if the
// offset is out of range.
func fixedZone(hours, minutes string) *time.Location {
	offset := 60*atoi(hours[1:]) + atoi(minutes)
	if offset > 24*60 || atoi(minutes) > 59 {
		return nil
	}
	name := fmt.Sprintf("%s%02d:%s", hours[:1], offset/60, cmp.Or(minutes, "00"))
	if hours[0] == '-' {
		offset = -offset
	}
	return time.FixedZone(name, 60*offset)
}

// ParseZone reads "local", "UTC", a name such as Europe/Berlin, or an offset such as +05:30.
func ParseZone(text string) (*time.Location, error) {
	switch m := offsetAlone.FindStringSubmatch(text); {
	case strings.EqualFold(text, "local"):
		return time.Local, nil
	case strings.EqualFold(text, "utc"):
		return time.UTC, nil
	case m != nil && fixedZone(m[1], m[2]) != nil:
		return fixedZone(m[1], m[2]), nil
	}
	zone, err := time.LoadLocation(text)
	if err != nil || text == "" {
		return nil, fmt.Errorf("%.60q is no zone such as local, Europe/Berlin or +05:30", text)
	}
	return zone, nil
}
