package audit

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unique"

	"flowprobe/internal/cli/textfile"
	"flowprobe/internal/cli/units"
	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix/manifest"
)

// MaxLogged is the most links of a log: twenty years of five-minute files.
const MaxLogged = 1 << 21

// Logged is a link from a log. Its line need not say what the rest is.
type Logged struct {
	manifest.ChainLink
	Chain, Dir string
}

// A value follows its key after `=` in text and `":"` in JSON, with any number
// of backslashes where one format wraps another.
const afterKey = `[\\"]*[=:][\\" ]*`

var (
	loggedLink  = regexp.MustCompile(`(?:^|[^\w:.-]|link:)(\d+:[0-9a-fA-F]{64})\b`)
	loggedChain = regexp.MustCompile(`\bchain` + afterKey + `([0-9a-f]{32})\b`)
	loggedFile  = regexp.MustCompile(`\bfile` + afterKey + `([^"]*?flows-)\d{8}T`)
)

// ReadLog finds the links in a log of any form, compressed or not; "-" is standard input.
func ReadLog(path string) (links []Logged, err error) {
	f, err := filereader.Open(path)
	if err == nil {
		links, err = FindLinks(f)
		_ = f.Close() // nothing was written
	}
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", path, osfile.Cause(err))
	}
	return links, nil
}

// FindLinks is ReadLog for a log's content.
func FindLinks(in io.Reader) (links []Logged, err error) {
	err = textfile.Lines(filereader.Decompress(in), func(number int, line []byte, _ error) error {
		if len(line) > textfile.MaxLine {
			return &textfile.LineError{Line: number, Cause: fmt.Errorf("it is longer than the limit of %d MB", textfile.MaxLine>>20)}
		}
		links = appendLinks(links, line)
		if len(links) > MaxLogged {
			return fmt.Errorf("it has more than the limit of %s links", units.Count(MaxLogged))
		}
		return nil
	})
	if err == nil && links == nil {
		err = errors.New("it holds no link (the probe logs each as link=POSITION:SHA256)")
	}
	return links, err
}

// appendLinks takes each link's chain and folder from the text before it.
func appendLinks(links []Logged, line []byte) []Logged {
	if !hasDigest(line) {
		return links
	}
	all := loggedLink.FindAllSubmatchIndex(line, -1)
	start := 0
	for _, at := range all {
		around := line[start:at[1]]
		if len(all) == 1 { // a log shipper may have sorted the keys
			around = line
		}
		var l Logged
		if m := loggedChain.FindSubmatch(around); m != nil {
			l.Chain = unique.Make(string(m[1])).Value()
		}
		if m := loggedFile.FindSubmatch(around); m != nil {
			l.Dir = unique.Make(filepath.Dir(strings.ReplaceAll(string(m[1]), `\/`, "/"))).Value()
		}
		if l.Set(string(line[at[2]:at[3]])) == nil {
			links = append(links, l)
		}
		start = at[1]
	}
	return links
}

// hasDigest spares most lines of a large log the patterns.
func hasDigest(line []byte) bool {
	digits := 0
	for _, c := range line {
		digits++
		if (c < '0' || c > '9') && (c|0x20 < 'a' || c|0x20 > 'f') {
			digits = 0
		} else if digits == 64 {
			return true
		}
	}
	return false
}

// sortLogged returns the distinct links of each chain that was seen, in order.
func (r *Report) sortLogged(logged []Logged) map[string][]manifest.ChainLink {
	if logged == nil || len(r.Chains) == 0 {
		return nil
	}
	byChain, dirs := map[string][]manifest.ChainLink{}, map[string]bool{}
	unseen, unseenDirs := map[string]uint64{}, map[string]string{}
	for _, l := range logged {
		if s := r.spanOf(l); s != nil {
			byChain[s.ID], dirs[l.Dir] = append(byChain[s.ID], l.ChainLink), true
		} else if l.Chain == "" {
			r.add(r.Chains[0].dir(), Missing, "no file is the logged "+l.String())
		} else {
			unseen[l.Chain], unseenDirs[l.Chain] = unseen[l.Chain]+1, l.Dir
		}
	}
	for _, id := range slices.Sorted(maps.Keys(unseen)) {
		dir, what := unseenDirs[id], fmt.Sprintf("the log has %s of chain %s", units.Counted(unseen[id], "link"), id)
		if dirs[dir] || dir == "" || len(byChain) == 0 {
			r.add(r.Chains[0].dir(), Missing, what+", and no file of it is here (if that is another probe's, leave its lines out)")
		} else {
			r.Notes = append(r.Notes, Note{dir, what + ", which was written there and is not checked"})
		}
	}
	for _, s := range r.Chains {
		links := byChain[s.ID]
		slices.SortFunc(links, func(a, b manifest.ChainLink) int {
			return cmp.Or(cmp.Compare(a.Position, b.Position), cmp.Compare(a.SHA256, b.SHA256))
		})
		byChain[s.ID] = slices.Compact(links)
		if links == nil {
			r.add(s.dir(), Foreign, "the log has no link of chain "+s.ID)
		}
	}
	return byChain
}

func (r *Report) spanOf(l Logged) *Span {
	for _, s := range r.Chains {
		if f := s.at(l.Position); l.Chain == s.ID || l.Chain == "" && (len(r.Chains) == 1 || f != nil && f.SHA256 == l.SHA256) {
			return s
		}
	}
	return nil
}
