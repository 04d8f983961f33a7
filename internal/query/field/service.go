package field

import (
	"strconv"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix/view"
)

// commonServers has the ports from 1,024 up on which servers are common.
var commonServers = func() (isCommon [1 << 16]bool) {
	for _, port := range []uint16{
		1080, 1194, 1433, 1521, 1701, 1723, 1812, 1813, 1883, 1900, 1935, 2049, 2055, 2123, 2152, 2379, 3000, 3128,
		3260, 3268, 3306, 3389, 3478, 4500, 4739, 4789, 5060, 5061, 5201, 5222, 5223, 5228, 5353, 5355, 5432, 5671,
		5672, 5900, 5985, 5986, 6081, 6343, 6379, 6443, 6514, 8000, 8008, 8080, 8443, 8883, 8888, 9000, 9090, 9092,
		9100, 9200, 9418, 10050, 10051, 10250, 11211, 25565, 27017, 41641, 51820,
	} {
		isCommon[port] = true
	}
	return isCommon
}()

// serverRank is the lower, the more likely it is that a port is a server's.
func serverRank(port uint16) int {
	const firstReserved = 665 // clients of NFS and the like take the privileged ports from here on
	switch {
	case port == 0: // an aggregated record has 0 in place of the scattered ports
		return 3
	case port < firstReserved:
		return 0
	case commonServers[port]:
		return 1
	case port == 853 || port == 873 || port >= 989 && port <= 995: // DNS over TLS, rsync, and FTP and mail over TLS
		return 0
	}
	return 2
}

// ServerPort returns the one of a flow's ports that is taken for the server's: a well-known port, or else a port on
// which servers are common, or else the lower one. It goes by the two numbers alone, so both directions of a connection
// give the same answer, however they were stored.
func ServerPort(a, b uint16) uint16 {
	lower, higher := min(a, b), max(a, b)
	if serverRank(higher) < serverRank(lower) {
		return higher
	}
	return lower
}

// appendService appends the Value of the field service.
func appendService(b []byte, v *view.Flow) []byte {
	if !v.HasAll(view.HasProtocol) {
		return b
	}
	b = append(b, byte(Service), v.Protocol)
	if v.HasPorts() && v.HasAll(view.HasSrcPort|view.HasDstPort) {
		b = be.AppendUint16(b, ServerPort(v.SrcPort, v.DstPort))
	}
	return b
}

// appendServiceText appends the text of a Service, such as tcp/443 or gre.
func appendServiceText(b []byte, v Value) []byte {
	b = append(b, flow.ProtocolName(v[1])...)
	if len(v) > 2 {
		b = strconv.AppendUint(append(b, '/'), uint64(be.Uint16(v[2:])), 10)
	}
	return b
}
