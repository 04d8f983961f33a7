package e2e_test

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/archive/audit"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/identity"
)

// chainOf meters a packet a minute into a new directory, with a file for each of the given minutes. It returns the
// directory, its flow files and the probe, which has ended.
func chainOf(t *testing.T, minutes int, flags ...string) (dir string, files []string, p *process) {
	dir = t.TempDir()
	capture := Write(t, "in.pcap", Pcap(Spaced(Epoch, time.Minute, NewFlows(minutes)...)))
	p = run(t, probe, append([]string{"run", "-r", capture, "--out-dir", dir, "--rotate", "1m"}, flags...)...)
	return dir, FlowFiles(t, dir), p
}

// verify runs `probe verify` with the default certificate as an anchor, demands an exit status, and returns the report.
func verify(t *testing.T, status int, args ...string) (report audit.Report) {
	t.Helper()
	p := exits(t, status, probe, append([]string{"verify", "--ca", cert, "--format", "json"}, args...)...)
	Must(t, json.Unmarshal([]byte(p.out.String()), &report))
	return report
}

func TestFilesRotateByPacketTimeAndSilenceIsAttested(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	packets := Spaced(Epoch, 11*time.Minute, NewFlows(2)...)
	run(t, probe, "run", "-r", Write(t, "in.pcap", Pcap(packets)), "--out-dir", dir, "--checksums", "--filter", "udp")
	var got []string
	for _, f := range verify(t, 0, dir).Files {
		period := f.Period
		got = append(got, fmt.Sprintf("%s to %s %d %d %d", filepath.Base(f.Path), period.End.Format(time.TimeOnly),
			period.Received, period.Fates["metered"], f.Records))
		records := foreignRecords(t, f.Path)
		for _, element := range []string{
			"minFlowStartMilliseconds", "minExportSeconds", "exportedFlowRecordTotalCount",
			"ignoredPacketTotalCount", "notSentFlowTotalCount", "samplingInterval",
		} {
			having := slices.DeleteFunc(slices.Clone(records), func(r Record) bool { return r[element] == nil })
			Equal(t, "records with "+element, len(having), 1)
		}
		opensslVerify(t, f.Path, cert)
		Contains(t, string(Read(t, f.Path)), `"filter":"udp"`)
	}
	Equal(t, "files", strings.Join(got, "\n"), `flows-20090213T233130Z-0000000001.ipfix to 23:35:00 1 1 1
flows-20090213T233500Z-0000000002.ipfix to 23:40:00 0 0 0
flows-20090213T234000Z-0000000003.ipfix to 23:42:30 1 1 1`)

	packets[1].Time = Epoch.AddDate(10, 0, 0)
	dir = t.TempDir()
	run(t, probe, "run", "-r", Write(t, "in.pcap", Pcap(packets)), "--out-dir", dir)
	Equal(t, "files for a gap of years", len(verify(t, 0, dir).Files), 3)
}

func TestFilesRotateBySizeAndOtherToolsReadThem(t *testing.T) {
	t.Parallel()
	capture := pcapOf(t, NewFlows(30000)...)
	for _, tool := range []string{"none", "gzip", "bzip2"} {
		dir := t.TempDir()
		run(t, probe, "run", "-r", capture, "--out-dir", dir, "--rotate-size", "64KB", "--compress", tool)
		AtLeast(t, "files", len(verify(t, 0, dir).Files), 2)
		var packets uint64
		for _, path := range FlowFiles(t, dir) {
			AtMost(t, "size of "+path, len(Read(t, path)), 64<<10)
			if tool != "none" {
				run(t, tool, "-t", path)
				path = Write(t, "plain.ipfix", []byte(run(t, tool, "-dc", path).out.String()))
			}
			records := foreignRecords(t, path)
			packets += PacketsIn(records)
			starts := strings.Split(Table(records, "flowStartMilliseconds"), "\n")
			ends := strings.Split(Table(records, "flowEndMilliseconds"), "\n")
			window := Table(records, "minFlowStartMilliseconds", "maxFlowEndMilliseconds")
			Equal(t, "time window", window, starts[0]+" "+ends[len(ends)-1])
		}
		Equal(t, tool+" by ipfixDump", packets, 30000)
		Equal(t, tool+" by dump", PacketsIn(Dump(t, dir)), 30000)
	}
}

func TestVerifyTakesLoggedChainLinksAndFailsWithStatus1(t *testing.T) {
	t.Parallel()
	dir, files, p := chainOf(t, 4, "--keep-for", "30d", "--keep-size", "1GB")
	links := regexp.MustCompile(`link=(\S+)`).FindAllStringSubmatch(p.err.String(), -1)
	first, last := links[0][1], links[3][1]
	Equal(t, "logged link", last, fmt.Sprintf("4:%x", sha256.Sum256(Read(t, files[3]))))
	Equal(t, "retained from", verify(t, 0, "--first", first, "--last", last, dir).Chains[0].RetainedFrom, 1)
	log := Write(t, "log", []byte(p.err.String()))
	quietly := func(status int) string {
		return exits(t, status, probe, "verify", "--ca", cert, "--quiet", "--links", log, dir).out.String()
	}
	Equal(t, "what --quiet prints", quietly(0), "")
	RemoveSigned(t, files[3])
	problem := "MISSING    " + dir + ": position 4, at the end\n"
	exits(t, 1, probe, "verify", "--ca", cert, "--last", last, "--last", "3", dir).
		says("\n"+problem, "  "+problem+"FAILED: 1 problem")
	Equal(t, "what --quiet prints", quietly(1), problem+"FAILED: 1 problem\n")
	exits(t, 2, probe, "run", "-r", demoPcap(t), "--out-dir", dir, "--keep-size", "100").says("could hold no file")
	Equal(t, "files", len(FlowFiles(t, dir)), 3)
}

func TestAFileGivesTheSameRecordsOnAnyNumberOfCores(t *testing.T) {
	t.Parallel()
	frames := NewFlows(20000)
	capture := Write(t, "in.pcap", CaptureOf(time.Millisecond, slices.Concat(frames, frames[19000:], frames)...))
	written := func(workers string) []byte {
		p := run(t, probe, "run", "-r", capture, "-w", "-", "--no-sign", "--max-flows", "5000",
			"--idle-timeout", "4s", "--workers", workers)
		return []byte(p.out.String())
	}
	EqualSlices(t, "the file of two workers", written("2"), written("1"))
}

func TestAWildcardStandsForTheFlowFiles(t *testing.T) {
	t.Parallel()
	dir, _, _ := chainOf(t, 2)
	for command, says := range map[string]string{
		"verify --ca " + cert: "VERIFIED: 2 files",
		"top":                 "2 flow",
		"sign":                "2.ipfix: 1 signer",
	} {
		run(t, probe, append(strings.Fields(command), Glob(t, dir, "flows*")...)...).says(says)
	}
	Equal(t, "files", len(Glob(t, dir, "flows*")), 4)
}

func TestACertificateFromTheUsersOwnCA(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	issue := func(name string, flags ...string) {
		run(t, "openssl", append([]string{
			"req", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
			"-subj", "/CN=" + name, "-keyout", at(name + ".key"), "-out", at(name + ".crt"),
		}, flags...)...)
	}
	issue("root", "-x509")
	issue("mid", "-CA", at("root.crt"), "-CAkey", at("root.key"))
	run(t, probe, "keygen", "--key", at("leaf.key"), "--request", at("leaf.csr"), "--name", "leaf")
	run(t, "openssl", "x509", "-req", "-in", at("leaf.csr"), "-copy_extensions", "copy",
		"-CA", at("mid.crt"), "-CAkey", at("mid.key"), "-days", "5", "-out", at("leaf.crt"))
	chain := Write(t, "chain.crt", append(Read(t, at("leaf.crt")), Read(t, at("mid.crt"))...))
	flows, p := meter(t, demoPcap(t), "--key", at("leaf.key"), "--cert", chain)
	p.says("the certificate expires")
	opensslVerify(t, flows, at("root.crt"))
	anchors := Write(t, "anchors.crt", append(Read(t, cert), Read(t, at("root.crt"))...))
	run(t, probe, "verify", "--ca", anchors, flows).says("CN=leaf")
	verify(t, 1, flows)

	run(t, probe, "sign", flows).says("2 signers")
	run(t, probe, "sign", flows).says("2 signers") // the same key does not sign twice
	verify(t, 0, flows)
	opensslVerify(t, flows, anchors)
	Must(t, os.WriteFile(flows, Read(t, flows)[1:], 0o600))
	exits(t, 1, probe, "sign", "--key", at("leaf.key"), "--cert", chain, flows).says("altered")
}

func TestAnExpiredCertificateVoidsNoArchiveButSignsNoMore(t *testing.T) {
	t.Parallel()
	past := time.Now().AddDate(-1, 0, 0)
	spec := identity.Spec{KeyPath: temp(t, "old.key"), CertPath: temp(t, "old.crt"), Lifetime: time.Hour}
	Must(t, identity.Generate(spec, past))
	exits(t, 1, probe, "run", "-r", demoPcap(t), "-w", temp(t, "f"), "--key", spec.KeyPath, "--cert", spec.CertPath).
		says("it expired on")
	id, err := identity.Load(spec.KeyPath, spec.CertPath, past)
	Must(t, err)
	flows, _ := meter(t, demoPcap(t))
	signature, err := cms.Sign(id, sha256.Sum256(Read(t, flows)), past)
	Must(t, errors.Join(err, os.WriteFile(flows+".p7s", signature, 0o600)))
	run(t, probe, "verify", "--ca", spec.CertPath, flows).says("has expired since", "VERIFIED")
}

// The files under testdata were written by a release, and must never be regenerated.
func TestChainsOfEarlierReleasesStillVerifyAndContinue(t *testing.T) {
	t.Parallel()
	for _, fixture := range Glob(t, "testdata", "format*") {
		dir := t.TempDir()
		Must(t, os.CopyFS(dir, os.DirFS(fixture)))
		ca, flows := filepath.Join(dir, "probe.crt"), filepath.Join(dir, "flows")
		records := run(t, probe, "dump", "--format", "json", flows).out.String()
		Equal(t, "records", records, string(Read(t, filepath.Join(dir, "records.jsonl"))))
		run(t, probe, "verify", "--ca", ca, "--first", "1", flows).says("VERIFIED: 4 files", "recovered")
		run(t, probe, "run", "-r", demoPcap(t), "--out-dir", flows)
		verify(t, 0, "--ca", ca, "--first", "1", "--last", "5", flows)
	}
}

// A released probe was killed in testdata/crashed1, with retention on and its collector unreachable.
func TestWhatAnEarlierReleasesCrashLeftIsKeptAndCanBeVouchedFor(t *testing.T) {
	t.Parallel()
	dir := CopyDirectory(t, "testdata/crashed1")
	collector := ListenTCP(t, InOwnNamespace, "127.0.0.1:0", true)
	flows, spool := filepath.Join(dir, "flows"), t.TempDir()
	// A spool's subdirectory is named after its collector, whose port differs in each test run.
	subdirectory := strings.NewReplacer("://", "_", ":", "_").Replace(collector.URL())
	Must(t, os.Rename(filepath.Join(dir, "spool"), filepath.Join(spool, subdirectory)))
	run(t, probe, "run", "-r", pcapOf(t), "--out-dir", flows, "--keep-size", "1GB",
		"--spool", spool, "--export", collector.URL()).says("51 records delivered")
	verify := []string{"verify", "--ca", cert, "--ca", filepath.Join(dir, "probe.crt"), "--last", "8", flows}
	run(t, probe, verify...).says("could not vouch", "set aside 1 file", "before position 5", "VERIFIED: 4 files")
	run(t, probe, "sign", Glob(t, flows, "*.rest")[0])
	run(t, probe, verify...).says("VERIFIED: 5 files")
	records := run(t, probe, "dump", "--format", "json", flows).out.String()
	Equal(t, "records", records, string(Read(t, filepath.Join(dir, "records.jsonl"))))
}

func TestTheDocumentedScriptChecksAChain(t *testing.T) {
	t.Parallel()
	Tools(t, "jq", "openssl")
	script := regexp.MustCompile("(?s)```sh\n(# check-chain.*?)```").FindSubmatch(Read(t, "../docs/format.md"))[1]
	dir, files, _ := chainOf(t, 3, "--compress", "gzip")
	run(t, "sh", "-c", string(script), "check-chain", cert, dir)
	RemoveSigned(t, files[1])
	exits(t, 1, "sh", "-c", string(script), "check-chain", cert, dir).says("broken")
	packed, _, _ := chainOf(t, 1, "--compress", "bzip2")
	for _, unchecked := range []string{t.TempDir(), temp(t, "absent"), packed} {
		exits(t, 1, "sh", "-c", string(script), "check-chain", cert, unchecked)
	}
}
