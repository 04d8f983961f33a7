package spool

import (
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// A probe that is upgraded must find the spools of its earlier version.
func TestTheDirectoryOfAURLKeepsItsName(t *testing.T) {
	Equal(t, "IPv4", directoryFor("root", "tcp://192.0.2.1:4739"), "root/tcp_192.0.2.1_4739")
	Equal(t, "IPv6", directoryFor("root", "tls://[2001:db8::1]:4740"), "root/tls_2001_db8_1_4740")

	long := "kafka://" + strings.Repeat("broker.example.org:9092,", 8) + "broker.example.org:9092/flows"
	want := "root/kafka_broker.example.org_9092_" +
		"broker.example.org_9092_broker.example.org_9092_broker.example.org_909" +
		"_23ad02eadbb322fb08ae50e7e31e3775acc01cea631a392a0e60198ee9a6e43e"
	Equal(t, "many brokers", directoryFor("root", long), want)
}
