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
	clockPattern  = `(\d\d?):?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?`
	offsetPattern = `([+-]\d\d?)(?::?(\d\d))?`
)

var (
	dateAndTime = regexp.MustCompile(`^(\d{4})[-/]?(\d\d)[-/]?(\d\d)(?:[t ._]?` + clockPattern + `)? ?(?:(z|utc|gmt)|` + offsetPattern + `)?$`)
	timeOfDay   = regexp.MustCompile(`^\d\d?:\d\d`)
	inFileName  = regexp.MustCompile(`\d{8}t\d{6}z`)
	epochTime   = regexp.MustCompile(`^(@\d{1,11}|0|\d{5,7}|\d{9,11}|\d{13}|\d{16}|\d{19})(?:\.(\d+))?$`)
	agoSuffix   = regexp.MustCompile(`(?i)ago$`)
	offsetAlone = regexp.MustCompile(`^(?i:utc|gmt)?` + offsetPattern + `$`)
)

// IsTimeOfDay reports whether text is a time without a date.
func IsTimeOfDay(text string) bool { return timeOfDay.MatchString(strings.TrimSpace(text)) }

// ParseTime reads a point in time: a date with any time and offset, a time of the
// day of now, "yesterday 14:00", "1h ago", seconds since 1970, or a file's name.
// What has no offset is in the zone of now.
func ParseTime(text string, now time.Time) (time.Time, error) {
	s := strings.ToLower(strings.Join(strings.Fields(text), " "))
	day, rest, _ := strings.Cut(s, " ")
	switch {
	case s == "now":
		return now, nil
	case day == "today":
		s = now.Format("2006-01-02 ") + rest
	case day == "yesterday":
		s = now.AddDate(0, 0, -1).Format("2006-01-02 ") + rest
	case IsTimeOfDay(s):
		s = now.Format("2006-01-02 ") + s
	case strings.HasSuffix(s, "ago") || strings.HasPrefix(s, "-") || strings.HasPrefix(s, "now-"):
		before := agoSuffix.ReplaceAllString(strings.TrimSpace(text), "")
		if d, err := ParseDuration(strings.TrimPrefix(strings.TrimPrefix(before, "now"), "-")); err == nil {
			return now.Add(-d), nil
		}
	}
	if t, ok := parseDate(s, now.Location()); ok {
		return t, nil
	} else if t, ok := parseEpoch(s); ok {
		return t, nil
	} else if t, ok := parseDate(inFileName.FindString(s), time.UTC); ok {
		return t, nil
	}
	return time.Time{}, fmt.Errorf("%.60q is no time such as 2026-01-31T12:00, 14:00, today, '1h ago' or 1769860800", text)
}

func atoi(digits string) int {
	n, _ := strconv.Atoi(digits) // 0 if there are none
	return n
}

func nanos(fraction string) int { return atoi((fraction + "000000000")[:9]) }

func parseDate(s string, zone *time.Location) (time.Time, bool) {
	m := dateAndTime.FindStringSubmatch(s)
	if m == nil || strings.Trim(s, "0123456789") == "" && (len(s)%2 == 1 || m[1] < "1970" || m[1] > "2106") {
		return time.Time{}, false
	}
	if m[8] != "" {
		zone = time.UTC
	} else if m[9] != "" {
		zone = fixedZone(m[9], m[10])
	}
	date, err := time.Parse("20060102", m[1]+m[2]+m[3])
	hour, minute, second := atoi(m[4]), atoi(m[5]), atoi(m[6])
	if err != nil || zone == nil || minute > 59 || second > 60 || hour > 23 && hour+minute+second != 24 || hour > 24 {
		return time.Time{}, false
	}
	return time.Date(date.Year(), date.Month(), date.Day(), hour, minute, second, nanos(m[7]), zone), true
}

// parseEpoch also takes milli-, micro- and nanoseconds, by their number of digits.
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

// fixedZone returns nil if no place has such an offset.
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
