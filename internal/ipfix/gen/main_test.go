package main

import (
	"bytes"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestTheTableIsWhatTheRegistryGives(t *testing.T) {
	source, err := generate(bytes.NewReader(Read(t, Shared(t, "spec/iana-ipfix.xml")[0])))
	Must(t, err)
	Equal(t, "iana.go", string(source), string(Read(t, "../iana.go")))
}
