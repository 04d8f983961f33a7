package manifest

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// ChainLink identifies one file of a chain by its position and its SHA-256, in hex. In a
// link that a user gave, either may be zero. A pointer to one is a flag value.
type ChainLink struct {
	Position uint64 `json:"position"`
	SHA256   string `json:"sha256"`
}

// String returns POSITION:SHA256, or the position alone if there is no digest, or "" for the zero link.
func (l ChainLink) String() string {
	if l == (ChainLink{}) {
		return ""
	}
	return strings.TrimSuffix(fmt.Sprintf("%d:%s", l.Position, l.SHA256), ":")
}

var linkPattern = regexp.MustCompile(`^(?:([1-9]\d{0,17})(?::([0-9a-f]{64}))?|([0-9a-f]{64}))$`)

// Set parses POSITION:SHA256, or one of the two alone.
func (l *ChainLink) Set(text string) error {
	m := linkPattern.FindStringSubmatch(strings.ToLower(text))
	if m == nil {
		return errors.New("a link is POSITION:SHA256, as the probe logs it, or one of the two")
	}
	l.Position, _ = strconv.ParseUint(m[1], 10, 64) // 0 if there is none
	l.SHA256 = m[2] + m[3]                          // at most one of them has matched
	return nil
}

// ChainLinks is the value of a flag that may be given more than once.
type ChainLinks []ChainLink

// Set parses one more link, as ChainLink.Set does.
func (l *ChainLinks) Set(text string) error {
	*l = append(*l, ChainLink{})
	return (*l)[len(*l)-1].Set(text)
}

func (l ChainLinks) String() string { return strings.Trim(fmt.Sprint([]ChainLink(l)), "[]") }

// Type names the value in a command's help.
func (*ChainLinks) Type() string { return "LINK" }
