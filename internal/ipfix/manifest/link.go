package manifest

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Link names one file of a chain beyond doubt.
type Link struct {
	Position uint64 `json:"position"`
	SHA256   string `json:"sha256"`
}

func (l Link) String() string {
	if l == (Link{}) {
		return ""
	}
	return strings.TrimSuffix(fmt.Sprintf("%d:%s", l.Position, l.SHA256), ":")
}

var linkPattern = regexp.MustCompile(`^(?:([1-9]\d{0,17})(?::([0-9a-f]{64}))?|([0-9a-f]{64}))$`)

// Set reads POSITION:SHA256, or one of the two.
func (l *Link) Set(text string) error {
	m := linkPattern.FindStringSubmatch(strings.ToLower(text))
	if m == nil {
		return errors.New("a link is POSITION:SHA256, as the probe logs it, or one of the two")
	}
	l.Position, _ = strconv.ParseUint(m[1], 10, 64) // 0 if there is none
	l.SHA256 = m[2] + m[3]
	return nil
}

// Type names the value in a command's help.
func (*Link) Type() string { return "LINK" }

// Name returns the name of a file in a folder, without a compression suffix.
// Names sort by time, and the position keeps them apart.
func Name(prefix string, start time.Time, position uint64) string {
	return fmt.Sprintf("%s-%s-%010d.ipfix", prefix, start.UTC().Format("20060102T150405Z"), position)
}

var namePattern = regexp.MustCompile(`^([a-z]+)-\d{8}T\d{6}Z-(\d{10,18})\.ipfix(\.gz|\.bz2)?$`)

// ParseName undoes Name. The position is 0 for any other name.
func ParseName(name string) (prefix string, position uint64) {
	if m := namePattern.FindStringSubmatch(name); m != nil {
		position, _ = strconv.ParseUint(m[2], 10, 64) // the pattern admits only numbers
		return m[1], position
	}
	return "", 0
}
