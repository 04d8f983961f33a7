package e2e_test

// This file tests command lines as people type them into a shell.

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

// shell is a working directory for command lines, with the probe on the PATH and Tokyo as the local time zone. It
// starts with t.pcap, which has a flow to each of the ports 53 and 80, and with those flows in t.ipfix.
type shell struct {
	t   *testing.T
	dir string
}

func newShell(t *testing.T) shell {
	sh := shell{t, t.TempDir()}
	sh.put("t.pcap", CaptureOf(time.Hour, Ether(To4, UDP(9999, 53)), Ether(To4, TCP(9999, 80, 0, 0))))
	sh.run(0, "probe run -r t.pcap -w t.ipfix")
	return sh
}

// put writes a file into the working directory.
func (sh shell) put(name string, content []byte) {
	Must(sh.t, os.WriteFile(filepath.Join(sh.dir, name), content, 0o644))
}

// run runs a command line, and ends the test unless it has the given exit status.
func (sh shell) run(status int, line string) *process {
	sh.t.Helper()
	p := command(sh.t, "sh", "-c", line)
	p.Dir = sh.dir
	path := filepath.Dir(probe) + ":" + os.Getenv("PATH")
	p.Env = append(os.Environ(), "HOME="+sh.dir+"/home", "TZ=Asia/Tokyo", "PATH="+path)
	return p.start(nil).wait(status)
}

// ports runs a command line that ends in a `probe dump`, and returns the destination ports of its records.
func (sh shell) ports(dump string) string {
	sh.t.Helper()
	p := sh.run(0, dump+" --format csv --fields destinationTransportPort")
	return strings.Join(strings.Fields(p.out.String())[1:], " ")
}

func TestNoCommandOverwritesItsInput(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.run(0, `ln -s t.pcap link; cp t.pcap x.p7s; cp t.pcap t.csv; head -c 9 t.pcap >cut.pcap
		cp t.ipfix t-20090213T000000Z.ipfix; probe keygen --key k --cert c; cksum * >.before`)
	for _, line := range []string{
		"run -r t.pcap -w ./t.pcap", "run -r link -w t.pcap", "run -r t.pcap -w link", "run -r - -w t.pcap <t.pcap",
		"run -r . -w t.pcap", "run -r x.p7s -w x", "run -r t.csv -w t.csv", "run -r t.pcap -w k --key k --cert c",
		"run -r t.pcap --no-sign -w - >>t.pcap", "run -r . -w cut.pcap",
		"convert -o t.ipfix t.ipfix", "convert -o t.ipfix .", "convert -o t.ipfix --split 1d t-2009*Z.ipfix",
	} {
		sh.run(1, "probe "+line+" --force").says("it is the input")
	}
	sh.run(1, "probe dump t.ipfix >>t.ipfix").says("it is the input")
	sh.run(1, "probe top t.ipfix >>t.ipfix").says("it is the input")
	sh.run(0, "cksum * | cmp - .before")
}

func TestTheNameOfARunsFileChoosesItsFormat(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.run(0, "probe run -r t.pcap -w a.csv && probe convert -o b.csv t.ipfix && cmp a.csv b.csv").
		says("a.csv: 2 records delivered")
	sh.run(0, "probe run -r t.pcap -w a.jsonl.gz && zcat a.jsonl.gz").says(`"destinationTransportPort":53`)
	sh.run(0, "probe run -r t.pcap -w a.xdr --no-sign")
	Equal(t, "IPDR", sh.ports("probe dump a.xdr"), "53 80")
	sh.run(0, "probe verify --ca "+cert+" a.csv")
	sh.run(2, "probe run -r t.pcap -w a.csv.zst").says("cannot write")
	sh.run(1, "probe run -r t.pcap -w a.csv").says("it exists")
	Equal(t, "files", sh.run(0, "echo a*").out.String(), "a.csv a.csv.p7s a.jsonl.gz a.jsonl.gz.p7s a.xdr\n")
	sh.run(0, "probe convert --format json -o - t.ipfix | probe dump --format jsonl -").
		says(`"destinationTransportPort":80`)
}

func TestTrailingWordsAreFilesOrTheFilter(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.put("53", nil)
	sh.put("dst", nil)
	sh.put("dns.yaml", []byte("filter: port 53\nsample: 01\nmax-flows: 2M\nidle-timeout: 1min\n"+
		"keep-for: 1y\nout-dir: ~/flows\n"))
	for line, want := range map[string]string{
		"probe dump t.ipfix port 53":                                              "53",
		"probe dump t.ipfix t.ipfix '!(port 53)'":                                 "80 80",
		"probe dump t.ipfix dst port 80":                                          "80",
		"xz <t.ipfix >t.xz; probe dump t.xz udp":                                  "53",
		"probe dump tcp port 80 t.ipfix":                                          "80",
		"probe dump --filter 'tcp or udp' t.ipfix udp or icmp":                    "53",
		"probe run -r t.pcap --no-sign -w - tcp port 80 | probe dump -":           "80",
		"probe run --config dns.yaml -r t.pcap tcp && probe dump home/flows":      "80",
		"cp t.pcap u.pcap; probe run -r *.pcap --no-sign -w - udp | probe dump -": "53 53",
	} {
		Equal(t, line, sh.ports(line), want)
	}
	sh.run(0, "probe run -r . -w all.ipfix").says("4 received")
	sh.run(1, "probe dump t.ipfix gone.ipfix").says("gone.ipfix: no such file")
	sh.run(2, "probe dump t.ipfix prot 54").says(`not "prot"`)
	badFilter := sh.run(2, "probe dump t.ipfix gre").says("neither a file nor")
	Equal(t, "records under a bad filter", badFilter.out.String(), "")
	sh.run(3, "touch z.pcap; probe run -r *.pcap -w some.ipfix").says("z.pcap: it is empty", "4 received")
	sh.run(2, "probe run t.pcap -w x").says("give -r t.pcap")
	sh.run(2, "probe run -r t.pcap -w x nonsense").says("neither a file nor")
}

func TestTimesAreReadAndShownInAZone(t *testing.T) {
	t.Parallel()
	sh := newShell(t) // its flows are of 2009-02-13 23:31:30, and an hour later
	for flags, want := range map[string]string{
		"--from '2009-02-14  00:31:30.000'":           "80",
		"--from 00:31:30.000":                         "80",
		"--from 23:31 --to 00:00":                     "53",
		"--to 1234567891":                             "53",
		"--from today":                                "",
		"--from 02:00":                                "",
		"--tz --from '2009-02-14 09:00'":              "80",
		"--tz America/New_York --to 2009-02-13T19:00": "53",
		"--tz=-05:00 --to 20090214T000000Z":           "53",
		"--to '1h ago' --tz":                          "53 80",
	} {
		Equal(t, flags, sh.ports("probe dump "+flags+" t.ipfix"), want)
	}
	Equal(t, "from a pipe", sh.ports("probe convert -o - --format json t.ipfix | probe dump --from 00:31:30 -"), "80")
	sh.run(0, "probe dump --tz t.ipfix").says("START (Tokyo)", "2009-02-14  08:31:30.000")
	sh.run(0, "probe dump --tz --fields flowStartMilliseconds t.ipfix").says("2009-02-14T08:31:30.000+09:00")
	sh.run(0, "probe top --tz Europe/Berlin t.ipfix").says("Berlin └", "2009-02-14 00:31:30")
	sh.run(2, "probe dump --tz Mars/Olympus t.ipfix").says("is no zone")
}

func TestOtherToolsHabitsGetTheWordsToType(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	for line, want := range map[string]string{
		"dump -r t.ipfix":          "probe dump FILE",
		"top -R .":                 "probe top DIR",
		"dump -s srcip t.ipfix":    "probe top",
		"run -c10":                 "--config FILE",
		"run -f tcp":               "--filter",
		"run -s 96":                "--sample",
		"run -nn":                  "never looked up",
		"dump -format csv t.ipfix": `did you mean "--format"`,
		"dump --fields sourceIPv4Adress,x t.ipfix": `did you mean "sourceIPv4Address"`,
		"convert -o x.csv --fields '' t.ipfix":     "names nothing",
	} {
		sh.run(2, "probe "+line).says(want)
	}
}

func TestControlCharactersInNamesAreEscaped(t *testing.T) {
	t.Parallel()
	name := temp(t, "a\x1b[2J\u202e")
	for _, args := range [][]string{
		{"keygen", "--key", name + ".key", "--cert", name + ".crt"},
		{"run", "-r", demoPcap(t), "-w", name, "--key", name + ".key", "--cert", name + ".crt"},
		{"run", "-r", demoPcap(t), "-w", name, "--force", "--log-format", "json"},
		{"verify", "--ca", cert, name},
		{"demo", "--out-dir", name + "dir"},
	} {
		run(t, probe, args...).says("u001b[2J").neverSays("\x1b", "\u202e")
	}
	exits(t, 1, probe, "check", "-i", "a\x1b[2J").says("u001b").neverSays("\x1b")
}

func TestHelpAndTheDemoFitEightyColumns(t *testing.T) {
	t.Parallel()
	demo := command(t, probe, "demo", "--out-dir", "a-directory-with-a-longer-name")
	demo.Dir = t.TempDir()
	onTerminal(t, demo)
	demo.start(nil).wait(0).await("eth1") // the demo's last command has this word
	shown := lastingText(demo.err.String())
	for _, name := range strings.Fields("help demo run keygen verify sign dump top convert collect replay check") {
		shown += run(t, probe, name, "--help").out.String()
	}
	for line := range strings.Lines(shown + run(t, probe, "--help").out.String()) {
		line = strings.TrimRight(line, "\n")
		AtMost(t, fmt.Sprintf("columns of %q", line), utf8.RuneCountInString(line), 80)
	}
}
