package anonymize_test

import (
	"fmt"
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/anonymize"
)

func TestAKeyMayBeWrittenInHex(t *testing.T) {
	for _, format := range []string{"%x", "%x\n", "0x%X\n"} {
		key, err := anonymize.ParseKey(fmt.Appendf(nil, format, sampleKey))
		Must(t, err)
		Equal(t, format, [4]byte(key.Address([]byte{128, 11, 68, 132})), [4]byte{135, 242, 180, 132})
	}
}

func TestABadKeyIsRefusedWithoutBeingShown(t *testing.T) {
	digits := strings.Repeat("5e", 32)
	for content, cause := range map[string]string{
		"":                            "it has 0 characters",
		digits[:31] + "\n":            "it has 31 characters",
		digits[:62]:                   "it has 62 characters",
		digits + "5e":                 "it has 66 characters",
		digits[:63] + "g":             "it has 64 characters",
		digits + "\n" + digits + "\n": "it is not one line",
	} {
		t.Run(cause, func(t *testing.T) {
			_, err := anonymize.ParseKey([]byte(content))
			Fails(t, err, cause, "a key is 32 characters or 64 hex digits")
			if strings.Contains(fmt.Sprint(err), "5e5e") {
				t.Errorf("the error shows the key: %v", err)
			}
		})
	}
}

// The hashes are from `openssl enc -aes-128-ecb`, run twice on half of the key's pad followed by the number.
func TestIdentifiersAreHashedFromFourOctetsOn(t *testing.T) {
	key, err := anonymize.ParseKey(sampleKey)
	Must(t, err)
	for n, want := range map[uint64]uint64{
		0x00ffffff: 0x00ffffff,
		0x01000000: 0xb69bcccb85b70430,
		0x800b4484: 0xc88fc0a6209324db, // hostA
	} {
		Equal(t, fmt.Sprintf("identifier %#x", n), key.Identifier(n), want)
	}
}
