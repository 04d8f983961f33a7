package dtls

// This file classifies datagrams by their first record, without any keys.

const (
	// Overhead is what a record adds to its content: a header, a nonce and a tag.
	Overhead = recordHeaderLength + 8 + 16
	// MaxDatagram is the length of the longest datagram that the DTLS library reads.
	MaxDatagram = 8192
	// MaxMessage is the length of the longest content of a record.
	MaxMessage = MaxDatagram - Overhead

	recordHeaderLength = 13
	majorVersion       = 0xfe // of every version of DTLS
)

// The content types of records run from typeChangeCipherSpec to typeApplicationData.
const (
	typeChangeCipherSpec = 20
	typeHandshake        = 22
	typeApplicationData  = 23
)

// IsRecord reports whether a datagram starts with a DTLS record.
func IsRecord(b []byte) bool {
	if len(b) <= recordHeaderLength {
		return false
	}
	return b[0] >= typeChangeCipherSpec && b[0] <= typeApplicationData && b[1] == majorVersion
}

// IsPlaintext reports whether a datagram starts with a record of epoch 0, which is not encrypted.
func IsPlaintext(b []byte) bool { return IsRecord(b) && b[3]|b[4] == 0 }

// IsData reports whether a datagram starts with application data.
func IsData(b []byte) bool { return IsRecord(b) && b[0] == typeApplicationData }

// HelloRandom returns the random value of the ClientHello that starts a datagram, or "" if there is no
// ClientHello. The value tells a new handshake from the retransmission of an earlier hello.
func HelloRandom(b []byte) string {
	const (
		clientHello      = 1
		fragmentOffsetAt = recordHeaderLength + 6
		randomAt         = recordHeaderLength + 12 + 2 // after the handshake header and the version
		randomLength     = 32
	)
	if !IsPlaintext(b) || b[0] != typeHandshake || len(b) < randomAt+randomLength {
		return ""
	}
	isFirstFragment := string(b[fragmentOffsetAt:][:3]) == "\x00\x00\x00"
	if b[recordHeaderLength] != clientHello || !isFirstFragment {
		return ""
	}
	return string(b[randomAt:][:randomLength])
}

// Reset is a server's answer to data for which it has no keys: the alert bad_record_mac, unencrypted. It is
// shorter than any such data, so it amplifies nothing, and a forged Reset can cause only a new handshake.
const Reset = "\x15\xfe\xfd\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02\x02\x14"

// IsReset reports whether a datagram is Reset.
func IsReset(b []byte) bool { return string(b) == Reset }
