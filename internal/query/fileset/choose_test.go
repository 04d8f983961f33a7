package fileset_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flowprobe/internal/archive"
	"flowprobe/internal/filewriter"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
)

// portsIn chooses among paths, calls meanwhile, and returns the source port of each flow that it then reads.
func portsIn(t *testing.T, set *fileset.Set, meanwhile func(), paths ...string) (string, error) {
	t.Helper()
	var ports []uint64
	Must(t, set.Choose(paths))
	meanwhile()
	err := set.Read(func(r *ipfix.Record, _ view.Lazy) error {
		if !r.Template.IsOptions() {
			ports = append(ports, ipfix.Unsigned(r.Value(ipfix.SourceTransportPort)))
		}
		return nil
	})
	return fmt.Sprint(ports), err
}

func nothing() {}

func atMinute(minute int) time.Time { return Epoch.Add(time.Duration(minute) * time.Minute) }

// minutes returns a Source that wants the flows between two minutes after the Epoch.
func minutes(from, to int) *source.Source {
	return &source.Source{From: atMinute(from), To: atMinute(to)}
}

func TestAGapInAChainIsReportedUnlessTheUserChoseIt(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 4)
	read := func(meanwhile func(), paths ...string) (string, error) {
		return portsIn(t, &fileset.Set{Source: &source.Source{}, Anchors: id.Chain}, meanwhile, paths...)
	}
	ports, err := read(nothing, files[0], files[2])
	Must(t, err)
	Equal(t, "chosen", ports, "[0 2]")
	RemoveSigned(t, files[1])
	Must(t, os.Mkdir(files[1], 0o700))
	for _, paths := range [][]string{{dir}, Glob(t, dir, "flows*"), {files[0], files[2], files[3]}} {
		ports, err = read(nothing, paths...)
		Fails(t, err, "position 2, between")
		Equal(t, "the rest", ports, "[0 2 3]")
	}
	_, err = read(func() { Tamper(t, files[3]) }, files[3])
	Fails(t, err, "it changed after it was verified")
}

func TestNoFileOfTheTimeAskedForCanBeHidden(t *testing.T) {
	id := Identity(t, "probe")
	// moveWindow forges the times in a file, so that it seems to be from a year later.
	moveWindow := func(path string, minute int) {
		millis := func(at time.Time) []byte { return binary.BigEndian.AppendUint64(nil, uint64(at.UnixMilli())) }
		forged := bytes.ReplaceAll(Read(t, path), millis(atMinute(minute)), millis(Epoch.AddDate(1, 0, 0)))
		Must(t, os.WriteFile(path, forged, 0o600))
	}
	for cause, tamper := range map[string]func(files []string){
		"":                          func(f []string) { Tamper(t, f[0]); Tamper(t, f[11]) }, // far from that time
		"refused as altered":        func(f []string) { moveWindow(f[5], 5); moveWindow(f[6], 6) },
		"positions 6 to 7, between": func(f []string) { RemoveSigned(t, f[5]); RemoveSigned(t, f[6]) },
		"refused as": func(f []string) {
			for i := 5; i < 7; i++ {
				moveWindow(f[i], i)
				forgedName := fmt.Sprintf("flows-20200101T000000Z-%010d.ipfix", i+1)
				MoveSigned(t, f[i], filepath.Join(filepath.Dir(f[i]), forgedName))
			}
		},
	} {
		dir, files := Chain(t, id, 12)
		tamper(files)
		ports, err := portsIn(t, &fileset.Set{Source: minutes(5, 7), Anchors: id.Chain}, nothing, dir)
		if cause == "" {
			Must(t, err)
			Equal(t, "ports", ports, "[5 6]")
		} else {
			Fails(t, err, cause)
		}
	}
}

func TestAFlowIsFoundWhateverItsFileIsCalled(t *testing.T) {
	id, dir := Identity(t, "probe"), t.TempDir()
	packets := traffic.Spaced(Epoch.AddDate(1, 0, 0), time.Minute, NewFlows(20)...)
	for i := 5; i < 15; i++ { // too many for strays
		packets[i].Time = Epoch.Add(time.Duration(i-5) * time.Minute)
	}
	MeterDirectory(t, archive.Config{Dir: dir, Signer: Signer(id)}, traffic.Pcap(packets))
	for _, set := range []*fileset.Set{{Source: minutes(0, 1)}, {Source: minutes(0, 1), Anchors: id.Chain}} {
		ports, err := portsIn(t, set, nothing, dir)
		Must(t, err)
		Equal(t, "ports", ports, "[5]")
	}
}

func TestAPipeInADirectoryIsRefusedAndADeletedFileIsSkipped(t *testing.T) {
	dir, files := Chain(t, nil, 2)
	Must(t, unix.Mkfifo(filepath.Join(dir, "a.ipfix"), 0o600))
	ports, err := portsIn(t, &fileset.Set{Source: minutes(0, 9)}, func() { Must(t, os.Remove(files[0])) }, dir)
	Equal(t, "ports and error", fmt.Sprint(ports, " ", err), "[1] read "+dir+"/a.ipfix: it is not a regular file")
	wildcardMatches := []string{filepath.Join(dir, "a.ipfix"), files[1] + ".p7s"}
	_, err = portsIn(t, &fileset.Set{Source: &source.Source{}}, nothing, wildcardMatches...)
	Fails(t, err, "it is not a regular file")
}

func TestAChainThatIsSortedIntoDirectoriesVerifiesAsOne(t *testing.T) {
	id := Identity(t, "probe")
	_, files := Chain(t, id, 16)
	tree := t.TempDir()
	for i, path := range files {
		day := filepath.Join(tree, "2026", "01", fmt.Sprintf("%02d", 1+i/4))
		Must(t, os.MkdirAll(day, 0o700))
		files[i] = filepath.Join(day, filepath.Base(path))
		MoveSigned(t, path, files[i])
	}
	for from := range 14 {
		ports, err := portsIn(t, &fileset.Set{Source: minutes(from, from+2), Anchors: id.Chain}, nothing, tree)
		Must(t, err)
		Equal(t, "ports", ports, fmt.Sprint([]int{from, from + 1}))
	}
	Must(t, os.RemoveAll(filepath.Dir(files[4])))
	_, err := portsIn(t, &fileset.Set{Source: minutes(5, 7), Anchors: id.Chain}, nothing, tree)
	Fails(t, err, "positions 5 to 8, between")
}

func TestVerifyingTellsItsProgress(t *testing.T) {
	id := Identity(t, "probe")
	dir, _ := Chain(t, id, 12)
	var verified []string
	var size, read int64
	set := &fileset.Set{Source: minutes(5, 7), Anchors: id.Chain}
	set.OnVerify = func(files []string, bytesRead func() int64) func() {
		verified = files
		return func() { read = bytesRead() }
	}
	Must(t, set.Choose([]string{dir}))
	for _, path := range verified {
		size += int64(len(Read(t, path)))
	}
	Between(t, "files to verify", len(verified), 4, 8)
	Equal(t, "bytes read at the end", read, size)
}

func TestAnotherChainCannotAnswerForATimeThatTheDirectorysChainLacks(t *testing.T) {
	id := Identity(t, "probe")
	for _, compression := range []filewriter.Compression{filewriter.None, filewriter.Gzip, filewriter.Bzip2} {
		dir := t.TempDir()
		cfg := archive.Config{Dir: dir, Signer: Signer(id), Compression: compression}
		MeterDirectory(t, cfg, CaptureOf(time.Minute, NewFlows(12)...))
		var verified int
		set := &fileset.Set{Source: minutes(5, 7), Anchors: id.Chain}
		set.OnVerify = func(files []string, _ func() int64) func() { verified = len(files); return nothing }
		Must(t, set.Choose([]string{dir}))
		Between(t, "files to verify", verified, 4, 8)

		// The files that would be verified for a later time do not lie among the other chain.
		Must(t, os.Mkdir(dir+"/later", 0o700))
		for _, path := range FlowFiles(t, dir)[8:] {
			MoveSigned(t, path, filepath.Join(dir, "later", filepath.Base(path)))
		}
		_, longer := Chain(t, id, 24)
		for _, path := range longer[12:] {
			CopySigned(t, path, filepath.Join(dir, filepath.Base(path)))
		}
		_, err := portsIn(t, &fileset.Set{Source: minutes(20, 22), Anchors: id.Chain}, nothing, dir)
		Fails(t, err, "refused as foreign")
	}
}

func TestAVerifiedFileMayGoOnlyAsRetentionTakesIt(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 5)
	read := func(meanwhile func()) (string, error) {
		return portsIn(t, &fileset.Set{Source: &source.Source{}, Anchors: id.Chain}, meanwhile, dir)
	}
	ports, err := read(func() { RemoveSigned(t, files[0]); RemoveSigned(t, files[1]) })
	Must(t, err)
	Equal(t, "ports", ports, "[2 3 4]")
	_, err = read(func() { RemoveSigned(t, files[3]) })
	Fails(t, err, files[3]+": no such file")
}

func TestASignatureWithoutItsFileMattersOnlyNearTheTimeAskedFor(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 12)
	Must(t, os.Remove(files[11]))
	_, err := portsIn(t, &fileset.Set{Source: minutes(2, 3), Anchors: id.Chain}, nothing, dir)
	Must(t, err)
	_, err = portsIn(t, &fileset.Set{Source: minutes(11, 12), Anchors: id.Chain}, nothing, dir)
	Fails(t, err, "only its signature")
}

func TestTheLastDayIsThatOfTheNewestFileWhichMustVerify(t *testing.T) {
	id := Identity(t, "probe")
	dir, files := Chain(t, id, 12)
	Must(t, os.Mkdir(dir+"/z", 0o700))
	MoveSigned(t, files[0], filepath.Join(dir, "z", filepath.Base(files[0])))
	Tamper(t, files[11])
	set := &fileset.Set{Source: minutes(2, 3), Anchors: id.Chain}
	start, end, err := set.Span([]string{dir})
	Must(t, err)
	Equal(t, "span", end.Sub(start), 11*time.Minute)
	_, err = portsIn(t, set, nothing, dir)
	Fails(t, err, files[11]+": refused as altered")
}
