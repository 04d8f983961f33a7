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

// MaxLogged is the most links that a log may have: twenty years of five-minute files.
const MaxLogged = 1 << 21

// LoggedLink is a chain link that was found in a log.
type LoggedLink struct {
	manifest.ChainLink
	Chain string // the chain's id; empty if the line does not say
	Dir   string // where a meter wrote the file; empty if the line does not say
}

// afterKey matches what lies between a key and its value: `=` in text and `":"` in
// JSON, with any number of backslashes where one format wraps another.
const afterKey = `[\\"]*[=:][\\" ]*`

var (
	linkPattern  = regexp.MustCompile(`(?:^|[^\w:.-]|link:)(\d+:[0-9a-fA-F]{64})\b`)
	chainPattern = regexp.MustCompile(`\bchain` + afterKey + `([0-9a-f]{32})\b`)
	filePattern  = regexp.MustCompile(`\bfile` + afterKey + `([^"]*?flows-)\d{8}T`)
)

// ReadLog returns the chain links in a log of text, JSON or journal output, compressed or
// not; "-" is standard input. A log without a link is an error.
func ReadLog(path string) (links []LoggedLink, err error) {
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
func FindLinks(in io.Reader) (links []LoggedLink, err error) {
	err = textfile.Lines(filereader.Decompress(in), func(number int, line []byte, _ error) error {
		if len(line) > textfile.MaxLine {
			cause := fmt.Errorf("it is longer than the limit of %d MB", textfile.MaxLine>>20)
			return &textfile.LineError{Line: number, Cause: cause}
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

// appendLinks appends the chain links of one line. If the line has several, each takes
// its chain and directory from the text between the link before and itself.
func appendLinks(links []LoggedLink, line []byte) []LoggedLink {
	if !hasDigest(line) {
		return links
	}
	matches := linkPattern.FindAllSubmatchIndex(line, -1)
	start := 0
	for _, match := range matches {
		end, linkText := match[1], line[match[2]:match[3]]
		context := line[start:end]
		if len(matches) == 1 { // a log shipper may have sorted the keys
			context = line
		}
		// Many links share a few ids and directories, so those strings are interned.
		var l LoggedLink
		if m := chainPattern.FindSubmatch(context); m != nil {
			l.Chain = unique.Make(string(m[1])).Value()
		}
		if m := filePattern.FindSubmatch(context); m != nil {
			path := strings.ReplaceAll(string(m[1]), `\/`, "/") // JSON may escape slashes
			l.Dir = unique.Make(filepath.Dir(path)).Value()
		}
		if l.Set(string(linkText)) == nil {
			links = append(links, l)
		}
		start = end
	}
	return links
}

// hasDigest reports whether line has 64 hex digits in a row. It is much quicker than the
// patterns, which most lines of a large log then never reach.
func hasDigest(line []byte) bool {
	digits := 0
	for _, c := range line {
		digits++
		lower := c | 0x20
		if (c < '0' || c > '9') && (lower < 'a' || lower > 'f') {
			digits = 0
		} else if digits == 64 {
			return true
		}
	}
	return false
}

// groupLogged returns, by chain id, the distinct logged links of each of r.Chains, in
// order. It reports the links that fit none of the chains, and the chains without a link.
func (r *Report) groupLogged(logged []LoggedLink) map[string][]manifest.ChainLink {
	if logged == nil || len(r.Chains) == 0 {
		return nil
	}
	type unseenChain struct {
		links uint64
		dir   string
	}
	byChain := map[string][]manifest.ChainLink{}
	seenDirs := map[string]bool{} // where the log says that the seen chains were written
	unseen := map[string]unseenChain{}
	for _, l := range logged {
		if s := r.spanOf(l); s != nil {
			byChain[s.ID] = append(byChain[s.ID], l.ChainLink)
			seenDirs[l.Dir] = true
		} else if l.Chain == "" {
			r.addProblem(r.Chains[0].dir(), Missing, "no file is the logged "+l.String())
		} else {
			unseen[l.Chain] = unseenChain{links: unseen[l.Chain].links + 1, dir: l.Dir}
		}
	}
	for _, id := range slices.Sorted(maps.Keys(unseen)) {
		dir := unseen[id].dir
		finding := fmt.Sprintf("the log has %s of chain %s", units.Counted(unseen[id].links, "link"), id)
		// Unless the chain is known to have been written elsewhere, a seen chain may have replaced it.
		if seenDirs[dir] || dir == "" || len(byChain) == 0 {
			finding += ", and no file of it is here (if that is another probe's, leave its lines out)"
			r.addProblem(r.Chains[0].dir(), Missing, finding)
		} else {
			r.addNote(dir, finding+", which was written there and is not checked")
		}
	}
	for _, s := range r.Chains {
		links := byChain[s.ID]
		slices.SortFunc(links, func(a, b manifest.ChainLink) int {
			return cmp.Or(cmp.Compare(a.Position, b.Position), cmp.Compare(a.SHA256, b.SHA256))
		})
		byChain[s.ID] = slices.Compact(links)
		if links == nil {
			r.addProblem(s.dir(), Foreign, "the log has no link of chain "+s.ID)
		}
	}
	return byChain
}

// spanOf returns the seen chain that a logged link belongs to, or nil. A link without a
// chain id belongs to the only chain, or else to the chain that has its file.
func (r *Report) spanOf(l LoggedLink) *Span {
	for _, s := range r.Chains {
		f := s.fileAt(l.Position)
		hasFile := f != nil && f.SHA256 == l.SHA256
		if l.Chain == s.ID || l.Chain == "" && (len(r.Chains) == 1 || hasFile) {
			return s
		}
	}
	return nil
}
