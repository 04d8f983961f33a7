package exporter

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"flowprobe/internal/host/endpoint"
	. "flowprobe/internal/lab/testenv"
)

func TestDefaultPorts(t *testing.T) {
	for url, want := range map[string]string{
		"udp://127.0.0.1":           "udp://127.0.0.1:4739",
		"TCP://[::1]":               "tcp://[::1]:4739",
		"tls://localhost/?retry=1m": "tls://localhost:4740",
		"kafka://localhost,127.0.0.1:1/t?format=ipfix": "kafka://localhost:9092,127.0.0.1:1/t",
	} {
		target, err := ParseTarget(url)
		Must(t, err)
		Equal(t, url, target.String(), want)
	}
}

func TestEachFaultOfAURLIsNamed(t *testing.T) {
	for url, cause := range map[string]string{
		"127.0.0.1:4739":                       "must start with",
		"udp://":                               "not HOST",
		"udp://::1":                            "in brackets",
		"udp://127.0.0.1:70000":                "not HOST",
		"tcp://127.0.0.1/x":                    "want tcp://",
		"udp://127.0.0.1?size=5":               "size must be",
		"tcp://127.0.0.1?ca=x":                 `no option "ca"`,
		"kafka://127.0.0.1":                    "TOPIC",
		"tls://127.0.0.1?cert=x":               "go together",
		"kafka://me:hunter2@127.0.0.1/t":       "no user or password",
		"kafka://127.0.0.1/t?password=hunter2": "no user or password",
	} {
		_, err := ParseTarget(url)
		Fails(t, err, cause)
		if !errors.Is(err, endpoint.ErrURL) {
			t.Errorf("%s: got %v, want an endpoint.ErrURL", url, err)
		}
		if strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("the error shows the password: %v", err)
		}
	}
}

func FuzzParseURL(f *testing.F) {
	f.Add("kafka://localhost:1,[::1]/t?format=json")
	f.Fuzz(func(t *testing.T, text string) {
		target, _, err := parseURL(text)
		if err == nil && (len(target.endpoint.Addresses) == 0 || strings.Contains(target.String(), "@")) {
			t.Errorf("%q gives %v", text, target)
		}
	})
}
