package e2e_test

import (
	"fmt"
	"testing"
)

func TestAShortRSAKeyCannotSignAFile(t *testing.T) {
	t.Parallel()
	flows, _ := meter(t, demoPcap(t))
	for bits, says := range map[int]string{1024: "needs 2048 bits", 2047: "has 2047", 2048: "VERIFIED"} {
		key, cert := temp(t, "key"), temp(t, "cert")
		run(t, "openssl", "req", "-x509", "-newkey", fmt.Sprint("rsa:", bits), "-nodes", "-subj", "/CN=rsa",
			"-keyout", key, "-out", cert)
		run(t, "openssl", "cms", "-sign", "-binary", "-outform", "DER", "-in", flows, "-out", flows+".p7s",
			"-signer", cert, "-inkey", key)
		p := command(t, probe, "verify", "--ca", cert, flows).start(nil).finish().says(says)
		p.saysOnlyIf(bits < 2048, "UNREADABLE", "FAILED")
	}
}
