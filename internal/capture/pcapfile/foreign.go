package pcapfile

import (
	"fmt"
	"strings"

	"flowprobe/internal/cli/suggest"
)

const (
	// longestMagic is how many of a file's first bytes tell its format, unless it is tar.
	longestMagic = 32
	tarMagicAt   = 257 // the offset of "ustar"
)

// Remedies for a foreign format. Each is a format string for the file's path.
const (
	editcap = "convert it: editcap -F pcapng %s capture.pcapng"
	unpack  = "unpack %s first"
)

// foreignFormats are formats that users may give by mistake, and that we recognise only to say so.
var foreignFormats = []struct{ magic, name, remedy string }{
	{"snoop\x00\x00\x00", "a snoop capture", editcap},
	{"RTSS", "a Microsoft Network Monitor capture", editcap},
	{"GMBU", "a Microsoft Network Monitor capture", editcap},
	{"TRSNIFF data", "a Sniffer capture", editcap},
	{"XCP\x00", "a NetXray or Sniffer capture", editcap},
	{"VL\x00\x00", "a NetXray capture", editcap},
	{"ObserverPktBuffer", "a Viavi Observer capture", editcap},
	{"\x05VNF", "a Visual Networks capture", editcap},
	{"\xaa\xaa\xaa\xaa", "an InfoVista 5View capture", editcap},
	{"TR\x00\x64\x00", "an HP-UX nettl trace", editcap},
	{"\x00\x00\x00\x01\x00\x00\x00\x00\x00\x07\xd0", "an HP-UX nettl trace", editcap},
	{"\x01\x10\x4c\x00", "a Novell LANalyzer capture", editcap},
	{"\x07\x10\x4c\x00", "a Novell LANalyzer capture", editcap},
	{"\x7fver", "an OmniPeek capture", editcap},
	{"iptrace ", "an AIX iptrace capture", editcap},
	{"cpse", "a Colasoft Capsa capture", editcap},
	{"\x00\x00\x02\x00\x12\x05\x00\x10", "a Tektronix K12 capture", editcap},
	{"+---------+", "a Tektronix K12 text capture", editcap},
	{"\xac\x01\x00\x1c", "an Ixia capture", editcap},
	{"\xab\x01\x00\x1c", "an Ixia capture", editcap},
	{"btsnoop\x00", "a Bluetooth snoop capture", editcap},
	{"PK\x03\x04", "a zip archive", unpack},
	{"7z\xbc\xaf", "a 7-Zip archive", unpack},
	{"Rar!", "a RAR archive", unpack},
	{"\x0c\xa5", "a file of nfdump's flows", "read it: nfdump -r %s"},
	{"\x00\x0a", "an IPFIX file", "read it: probe dump %s"},
}

// convertibleError is for a capture in a format that we don't read.
type convertibleError struct{ error }

// foreign returns an error that names the format of a file with these first bytes, and a remedy. It
// returns nil if the format is unknown.
func foreign(path string, start []byte) error {
	named := func(name, remedy string) error {
		err := fmt.Errorf("it is %s, not a pcap, pcapng or ERF capture ("+remedy+")", name, suggest.Quote(path))
		if remedy == editcap {
			return convertibleError{err}
		}
		return err
	}
	for _, f := range foreignFormats {
		if strings.HasPrefix(string(start), f.magic) {
			return named(f.name, f.remedy)
		}
	}
	if len(start) > tarMagicAt && string(start[tarMagicAt:]) == "ustar" {
		return named("a tar archive", unpack)
	} else if strings.Contains(string(start[:min(len(start), longestMagic)]), "NetScaler") {
		return named("a NetScaler trace", editcap)
	}
	return nil
}
