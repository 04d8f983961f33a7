package exporter

import (
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestDefaultPorts(t *testing.T) {
	for url, want := range map[string]string{
		"udp://127.0.0.1": "udp://127.0.0.1:4739", "TCP://[::1]": "tcp://[::1]:4739", "tls://localhost/?retry=1m": "tls://localhost:4740",
		"kafka://localhost,127.0.0.1:1/t?format=ipfix": "kafka://localhost:9092,127.0.0.1:1/t",
	} {
		target, err := ParseTarget(url)
		Must(t, err)
		Equal(t, url, target.String(), want)
	}
}

func FuzzParseURL(f *testing.F) {
	f.Add("kafka://localhost:1,[::1]/t?format=json")
	f.Fuzz(func(t *testing.T, text string) {
		if target, _, err := parseURL(text); err == nil && (len(target.addresses) == 0 || strings.Contains(target.String(), "@")) {
			t.Errorf("%q gives %v", text, target)
		}
	})
}
