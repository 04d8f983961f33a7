package endpoint_test

import (
	"testing"

	"flowprobe/internal/host/endpoint"
	. "flowprobe/internal/lab/testenv"
)

func TestAddressesGetTheirSchemesPort(t *testing.T) {
	for given, want := range map[[2]string]string{
		{"udp", "127.0.0.1"}: "127.0.0.1:4739",
		{"tls", "[::1]"}:     "[::1]:4740",
		{"tcp", ":9"}:        ":9",
	} {
		address, err := endpoint.Address(given[0], given[1])
		Must(t, err)
		Equal(t, "address", address, want)
	}
	for text, cause := range map[string]string{
		"::1":             "in brackets",
		"":                "not HOST",
		"me@localhost":    "not HOST",
		"localhost:70000": "70000 is not a port",
	} {
		_, err := endpoint.Address("udp", text)
		Fails(t, err, cause)
	}
}

func TestAPlusInAnOptionIsNoSpace(t *testing.T) {
	options, err := endpoint.Options("ca=a+b%20c")
	Must(t, err)
	Equal(t, "path", options.Get("ca"), "a+b c")
}
