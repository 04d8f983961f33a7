package e2e_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
)

func TestRecordHoldsEveryField(t *testing.T) {
	t.Parallel()
	first, second := Header("192.0.2.1", "192.0.2.2"), Header("192.0.2.1", "192.0.2.2")
	first.TOS = 0xb8
	second.TTL = 61
	tags := Stack(Tag(0x88a8, 10), VLAN(20), MPLS(16, 17))
	flows, _ := meter(t, pcapOf(t,
		Ether(tags, first.Layer, TCP(1234, 80, flow.SYN, 1)),
		Ether(tags, second.Layer, TCP(1234, 80, flow.FIN|flow.ACK, 2), Payload(100))))
	Equal(t, "record", run(t, probe, "dump", "--format", "json", flows).out.String(),
		`{"flowStartMilliseconds":"2009-02-13T23:31:30.000","flowEndMilliseconds":"2009-02-13T23:31:30.001",`+
			`"packetDeltaCount":2,"octetDeltaCount":180,"ingressInterface":1,`+
			`"sourceTransportPort":1234,"destinationTransportPort":80,`+
			`"protocolIdentifier":6,"tcpControlBits":19,"ipClassOfService":184,`+
			`"minimumTTL":61,"maximumTTL":64,"flowDirection":0,"flowEndReason":3,`+
			`"sourceIPv4Address":"192.0.2.1","destinationIPv4Address":"192.0.2.2",`+
			`"destinationMacAddress":"02:00:00:00:00:02","sourceMacAddress":"02:00:00:00:00:01",`+
			`"vlanId":10,"dot1qVlanId":10,"dot1qCustomerVlanId":20,`+
			`"mplsTopLabelStackSection":"000100","mplsLabelStackSection2":"000111",`+
			`"mplsTopLabelStackSectionList":{"semantic":"ordered","values":["000100","000111"]}}`+"\n")
	Equal(t, "time windows", Table(foreignRecords(t, flows), "minFlowStartMilliseconds", "maxFlowEndMilliseconds"),
		"2009-02-13 23:31:30.000 2009-02-13 23:31:30.001")
}

func TestSummaryAccountsForEveryFrame(t *testing.T) {
	t.Parallel()
	good := Ether(IP("192.0.2.1", "192.0.2.2"), UDP(1, 2))
	_, p := meter(t, pcapOf(t, good, good[:20], Ether(Raw(0x0806, 0)), good))
	p.says("4 received = 2 metered + 1 not IP + 1 malformed", "1 record delivered, 0 lost")
}

func TestCutCaptureGivesItsFlowsAndStatus3(t *testing.T) {
	t.Parallel()
	frame := Ether(IP("192.0.2.1", "192.0.2.2"), UDP(1, 2))
	whole := Read(t, pcapOf(t, frame, frame, frame))
	for _, missing := range []int{1, len(frame), len(frame) + 8} {
		flows := temp(t, "flows.ipfix")
		cut := Write(t, "cut.pcap", whole[:len(whole)-missing])
		exits(t, 3, probe, "run", "-r", cut, "-w", flows).says("cut.pcap", "cut short")
		Equal(t, "packets", Table(Dump(t, flows), "packetDeltaCount"), "2")
		run(t, probe, "verify", "--ca", cert, flows)
	}
}

func TestBadStartsGetOneLineAndLeaveNothing(t *testing.T) {
	t.Parallel()
	capture, dir := demoPcap(t), t.TempDir()
	otherKey, otherCert := temp(t, "other.key"), temp(t, "other.crt")
	run(t, probe, "keygen", "--key", otherKey, "--cert", otherCert)
	out := filepath.Join(dir, "flows.ipfix")
	for want, args := range map[string][]string{
		"open nosuch0: no such interface": {"-i", "nosuch0", "-w", out},
		"no such file":                    {"-r", temp(t, "none.pcap"), "-w", out},
		"not a pcap or pcapng capture":    {"-r", cert, "-w", out},
		"it is empty":                     {"-r", Write(t, "empty.pcap", nil), "-w", out},
		"there is no capture in it":       {"-r", dir, "-w", out},
		"does not match certificate":      {"-r", capture, "-w", out, "--key", otherKey, "--cert", cert},
		"holds no private key":            {"-r", capture, "-w", out, "--key", cert, "--cert", cert},
		"not a directory":                 {"-r", capture, "--out-dir", filepath.Join(capture, "flows")},
		"it exists (--force":              {"-r", capture, "-w", otherCert},
		"add --no-sign":                   {"-r", capture, "-w", "-"},
	} {
		p := exits(t, 1, probe, append([]string{"run"}, args...)...).says(want)
		Equal(t, want+": lines", strings.Count(p.err.String(), "\n"), 1)
		Equal(t, want+": files left", len(Glob(t, dir, "*")), 0)
	}
}

func TestMissingPermissionsAreNamed(t *testing.T) {
	t.Parallel()
	dir := publicDir(t)
	capture, locked := filepath.Join(dir, "in.pcap"), filepath.Join(dir, "locked")
	Must(t, os.WriteFile(capture, Read(t, demoPcap(t)), 0o644))
	Must(t, os.Mkdir(locked, 0o555))
	command(t, probe, "run", "-r", capture, "--out-dir", locked, "--no-sign").asNobody().start(nil).wait(1).
		says(locked, "permission denied")
	command(t, probe, "run", "-i", "lo", "--out-dir", dir, "--no-sign").asNobody().start(Host(t)).wait(1).
		says("open lo: operation not permitted (run as root or grant CAP_NET_RAW)")
}

func TestWrongUsageIsStatus2(t *testing.T) {
	t.Parallel()
	for _, line := range []string{
		"nonsense", "run", "run -r a", "run -r a -i b -w c", "run -r a -w b --out-dir c", "run -r a -w b --key k",
		"run -r a -w b --max-flows 0", "run -r a -w b --idle-timeout 5", "run --nonsense",
		"verify a", "dump", "dump --format xml a", "keygen",
	} {
		exits(t, 2, probe, strings.Fields(line)...).says("--help")
	}
}

func TestForceReplacesFileAndSignature(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, demoPcap(t))
	run(t, probe, "run", "-r", pcapOf(t), "-w", flows, "--force")
	run(t, probe, "verify", "--ca", cert, flows)
	Equal(t, "records", len(Dump(t, flows)), 0)
	run(t, probe, "run", "-r", pcapOf(t), "-w", flows, "--force", "--no-sign")
	Equal(t, "files", len(Glob(t, filepath.Dir(flows), "*")), 1)
}

func TestPipesInAndOut(t *testing.T) {
	t.Parallel()
	metering := command(t, probe, "run", "-r", "-", "-w", "-", "--no-sign")
	metering.Stdin = bytes.NewReader(Read(t, demoPcap(t)))
	dumping := command(t, probe, "dump", "-")
	dumping.Stdin = strings.NewReader(metering.start(nil).wait(0).out.String())
	dumping.start(nil).wait(0).says("mpls 16001,24005")
}

func TestDemoRunsAsAnyUserWithoutInput(t *testing.T) {
	t.Parallel()
	p := command(t, probe, "demo").asNobody()
	p.Env = []string{"TMPDIR=" + publicDir(t)}
	p.start(nil).wait(0).
		says("signed by CN=demo", "[2001:db8::a]:52000", "vlan 100", "mpls 16001,24005", "out allOf 2,4,8", "Try next")
}

func TestExportBesideAFileCarriesTheSameRecords(t *testing.T) {
	t.Parallel()
	collector := ListenUDP(t, InOwnNamespace)
	want := flowsOf(t, demoPcap(t), "--export", collector.URL())
	Equal(t, "records", Without(collector.Await(t, len(want))), Without(want))
}
