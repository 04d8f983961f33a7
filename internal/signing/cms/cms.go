// Package cms makes and checks detached CMS signatures (RFC 5652) as
// RFC 5655, 9.1 lays them out. It works on digests, so the content can be of
// any size.
package cms

import (
	"crypto"
	_ "crypto/sha256" // registers the digests
	_ "crypto/sha512"
	"encoding/asn1"

	tags "golang.org/x/crypto/cryptobyte/asn1"
)

// MaxSize is the most bytes of a signature, or of a time-stamp token, that are read.
const MaxSize = 1 << 20

// MinRSABits is the size of the shortest RSA key that may sign a file.
const MinRSABits = 2048

type oid = asn1.ObjectIdentifier

var (
	oidData          = oid{1, 2, 840, 113549, 1, 7, 1}
	oidSignedData    = oid{1, 2, 840, 113549, 1, 7, 2}
	oidContentType   = oid{1, 2, 840, 113549, 1, 9, 3}
	oidMessageDigest = oid{1, 2, 840, 113549, 1, 9, 4}
	oidSigningTime   = oid{1, 2, 840, 113549, 1, 9, 5}
	oidRSA           = oid{1, 2, 840, 113549, 1, 1, 1}
	oidEC            = oid{1, 2, 840, 10045, 2, 1}
	oidEd25519       = oid{1, 3, 101, 112}
	oidRSAPSS        = oid{1, 2, 840, 113549, 1, 1, 10}
)

// digestAlgorithms are the digest algorithms that are accepted, each with the signature
// algorithms that are built on it.
var digestAlgorithms = map[crypto.Hash]struct{ id, withECDSA, withRSA oid }{
	crypto.SHA256: {
		id:        oid{2, 16, 840, 1, 101, 3, 4, 2, 1},
		withECDSA: oid{1, 2, 840, 10045, 4, 3, 2},
		withRSA:   oid{1, 2, 840, 113549, 1, 1, 11},
	},
	crypto.SHA384: {
		id:        oid{2, 16, 840, 1, 101, 3, 4, 2, 2},
		withECDSA: oid{1, 2, 840, 10045, 4, 3, 3},
		withRSA:   oid{1, 2, 840, 113549, 1, 1, 12},
	},
	crypto.SHA512: {
		id:        oid{2, 16, 840, 1, 101, 3, 4, 2, 3},
		withECDSA: oid{1, 2, 840, 10045, 4, 3, 4},
		withRSA:   oid{1, 2, 840, 113549, 1, 1, 13},
	},
}

// The tags [0] and [1] of the ASN.1 definitions. A subject key identifier is the one primitive [0].
var (
	tagKeyID    = tags.Tag(0).ContextSpecific()
	tagContext0 = tags.Tag(0).ContextSpecific().Constructed()
	tagContext1 = tags.Tag(1).ContextSpecific().Constructed()
)

// hashOf returns the accepted digest algorithm that has this identifier, or 0.
func hashOf(id oid) crypto.Hash {
	for hash, d := range digestAlgorithms {
		if d.id.Equal(id) {
			return hash
		}
	}
	return 0
}

// Sums are the digests of some content, by algorithm.
type Sums map[crypto.Hash][]byte

// SumsOf returns every accepted digest of a small content.
func SumsOf(content []byte) Sums {
	sums := Sums{}
	for hash := range digestAlgorithms {
		sums[hash] = digestOf(hash, content)
	}
	return sums
}

func digestOf(h crypto.Hash, b []byte) []byte {
	d := h.New()
	d.Write(b)
	return d.Sum(nil)
}
