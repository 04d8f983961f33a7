package manifest

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// ChainLink names one file of a chain beyond doubt.
type ChainLink struct {
	Position uint64 `json:"position"`
	SHA256   string `json:"sha256"`
}

func (l ChainLink) String() string {
	if l == (ChainLink{}) {
		return ""
	}
	return strings.TrimSuffix(fmt.Sprintf("%d:%s", l.Position, l.SHA256), ":")
}

var linkPattern = regexp.MustCompile(`^(?:([1-9]\d{0,17})(?::([0-9a-f]{64}))?|([0-9a-f]{64}))$`)

// Set reads POSITION:SHA256, or one of the two.
func (l *ChainLink) Set(text string) error {
	m := linkPattern.FindStringSubmatch(strings.ToLower(text))
	if m == nil {
		return errors.New("a link is POSITION:SHA256, as the probe logs it, or one of the two")
	}
	l.Position, _ = strconv.ParseUint(m[1], 10, 64) // 0 if there is none
	l.SHA256 = m[2] + m[3]
	return nil
}

// ChainLinks is a flag that may be given more than once.
type ChainLinks []ChainLink

// Set adds a link.
func (l *ChainLinks) Set(text string) error {
	*l = append(*l, ChainLink{})
	return (*l)[len(*l)-1].Set(text)
}

func (l ChainLinks) String() string { return strings.Trim(fmt.Sprint([]ChainLink(l)), "[]") }

// Type names the value in a command's help.
func (*ChainLinks) Type() string { return "LINK" }

// Names in a meter's folder.
const (
	ChainPrefix = "flows" // starts each file's
	StateName   = ".chain.json"
)

// IsChained reports whether a name's prefix is one that a file of a chain can have.
func IsChained(prefix string) bool {
	return prefix == ChainPrefix || prefix == "tls" || prefix == "dtls"
}

const nameTime = "20060102T150405Z"

// Name returns the name of a file in a folder, without a compression suffix.
// Names sort by time, and the position keeps them apart.
func Name(prefix string, start time.Time, position uint64) string {
	return fmt.Sprintf("%s-%s-%010d.ipfix", prefix, start.UTC().Format(nameTime), position)
}

// ParseName undoes Name. The position is 0 for any other name.
func ParseName(name string) (prefix string, position uint64) {
	prefix, _, position = splitName(name)
	return prefix, position
}

// StartOf returns the time in a name, or zero.
func StartOf(name string) time.Time {
	_, stamp, _ := splitName(name)
	start, _ := time.Parse(nameTime, stamp)
	return start
}

// splitName is run on every name of a folder, so it uses no pattern.
func splitName(name string) (prefix, stamp string, position uint64) {
	prefix, rest, _ := strings.Cut(name, "-")
	stamp, rest, _ = strings.Cut(rest, "-")
	number, ending, _ := strings.Cut(rest, ".")
	if ending != "ipfix" && ending != "ipfix.gz" && ending != "ipfix.bz2" || len(number) < 10 || len(number) > 18 ||
		len(stamp) != len(nameTime) || stamp[8] != 'T' || stamp[15] != 'Z' {
		return "", "", 0
	}
	position, err := strconv.ParseUint(number, 10, 64)
	if err != nil || position == 0 {
		return "", "", 0
	}
	return prefix, stamp, position
}
