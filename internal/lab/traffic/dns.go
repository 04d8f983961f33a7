package traffic

import (
	"net/netip"

	"golang.org/x/net/dns/dnsmessage"
)

func dnsMessage(name string, typ uint16) *dnsmessage.Message {
	question := dnsmessage.Question{
		Name:  dnsmessage.MustNewName(name + "."),
		Type:  dnsmessage.Type(typ),
		Class: dnsmessage.ClassINET,
	}
	return &dnsmessage.Message{Questions: []dnsmessage.Question{question}}
}

// Question returns a DNS query.
func Question(name string, typ uint16) []byte { return must(dnsMessage(name, typ).Pack()) }

// Answer returns a DNS response with a record for each answer: A or AAAA for an address, and CNAME for anything
// else. Without answers, it says that the name does not exist.
func Answer(name string, typ uint16, answers ...string) []byte {
	m := dnsMessage(name, typ)
	m.Response = true
	if len(answers) == 0 {
		m.RCode = dnsmessage.RCodeNameError
	}
	header := dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET}
	for _, answer := range answers {
		r := dnsmessage.Resource{Header: header}
		switch address, err := netip.ParseAddr(answer); {
		case err != nil:
			r.Body = &dnsmessage.CNAMEResource{CNAME: dnsmessage.MustNewName(answer + ".")}
		case address.Is4():
			r.Body = &dnsmessage.AResource{A: address.As4()}
		default:
			r.Body = &dnsmessage.AAAAResource{AAAA: address.As16()}
		}
		m.Answers = append(m.Answers, r)
	}
	return must(m.Pack())
}
