package report

// This file has the notes on what NATs, firewalls and DNS servers did with a flow.

import (
	"fmt"
	"net/netip"
	"strconv"

	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// translationNotes describes each end that a NAT has changed, and the block of ports that it has set aside.
func translationNotes(v *view.Flow) (notes []string) {
	if v.NAT == nil {
		return nil
	}
	before := [flow.Sides]netip.AddrPort{
		netip.AddrPortFrom(v.SrcAddr(), v.SrcPort), netip.AddrPortFrom(v.DstAddr(), v.DstPort),
	}
	for side, name := range [flow.Sides]string{"nat src ", "nat dst "} {
		addr, port := v.NAT.Addrs[side], v.NAT.Ports[side]
		keepsAddr := !addr.IsValid() || addr == before[side].Addr()
		keepsPort := port == 0 || port == before[side].Port()
		switch {
		case keepsAddr && keepsPort:
		case !addr.IsValid():
			notes = append(notes, name+"port "+strconv.Itoa(int(port)))
		case port == 0:
			notes = append(notes, name+addr.String())
		default:
			notes = append(notes, name+netip.AddrPortFrom(addr, port).String())
		}
	}
	if block := v.NAT.Block; block.First != 0 {
		notes = append(notes, fmt.Sprintf("ports %d-%d", block.First, block.Last()))
		if block.Step() > 1 {
			notes = append(notes, fmt.Sprint("step ", block.Step()))
		}
	}
	return notes
}

// dnsResponseCode is CERT's element, which the probe writes for an answer in either direction of a biflow.
var dnsResponseCode = ipfix.EnterpriseID(6871, 177)

// dnsFailureNames has the usual names of the response codes that fit in a DNS header, from 1 on.
var dnsFailureNames = []string{
	"FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "YXDOMAIN", "YXRRSET", "NXRRSET", "NOTAUTH", "NOTZONE",
	"DSOTYPENI",
}

// dnsFailure names the response code of r, which must have its Values. It returns "" for success and for no code.
func dnsFailure(r *ipfix.Record) string {
	value := r.Value(dnsResponseCode)
	switch code := ipfix.Unsigned(value[max(len(value)-8, 0):]); {
	case code == 0:
		return ""
	case code <= uint64(len(dnsFailureNames)):
		return dnsFailureNames[code-1]
	default:
		return fmt.Sprint("RCODE", code)
	}
}
