package timestamp

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tags "golang.org/x/crypto/cryptobyte/asn1"

	"flowprobe/internal/signing/cms"
)

const requestTimeout = 10 * time.Second

var oidSHA256 = asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 2, 1}

// ParseURL parses the URL of a time-stamping authority, which must be HTTP or HTTPS.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errors.New("it must be the http:// or https:// URL of a time-stamping authority")
	}
	return u, nil
}

// client follows no redirect: it would turn the request into a GET, or lead to
// a host that the user has not named.
var client = http.Client{
	Timeout:       requestTimeout,
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// Get asks an authority for a token for a SHA-256 digest (RFC 3161, 3.4), and returns the whole reply, as it is
// stored. The content may claim times up to sealedAt.
//
// It refuses a token that a verifier would, whichever authorities the verifier trusts. Whom to trust is the verifier's
// choice. An error may be a *Refusal.
func Get(ctx context.Context, authority *url.URL, digest []byte, sealedAt time.Time) ([]byte, error) {
	nonce, _ := rand.Int(rand.Reader, big.NewInt(1<<62)) // it never fails
	reply, err := post(ctx, authority, encodeRequest(digest, nonce))
	if err != nil {
		return nil, err
	}
	token, err := Parse(reply)
	if err == nil {
		err = token.verify(cms.Sums{crypto.SHA256: digest}, cms.Trust{Anyone: true})
	}
	if err == nil && token.nonce.Cmp(nonce) != 0 {
		err = errors.New("it answers another request")
	}
	if err != nil {
		return nil, fmt.Errorf("bad reply: %w", err)
	}
	if sealedAt.After(token.ClaimLimit()) {
		return nil, fmt.Errorf("the authority's time is %v before the file was sealed (is this host's clock right?)",
			sealedAt.Sub(token.Time).Round(time.Second))
	}
	return reply, nil
}

// encodeRequest returns a TimeStampReq (RFC 3161, 2.4.1) that asks for the certificate too.
func encodeRequest(digest []byte, nonce *big.Int) []byte {
	var b cryptobyte.Builder
	b.AddASN1(tags.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1Int64(1)                                      // version
		b.AddASN1(tags.SEQUENCE, func(b *cryptobyte.Builder) { // messageImprint
			b.AddASN1(tags.SEQUENCE, func(b *cryptobyte.Builder) {
				b.AddASN1ObjectIdentifier(oidSHA256)
				b.AddASN1NULL()
			})
			b.AddASN1OctetString(digest)
		})
		b.AddASN1BigInt(nonce)
		b.AddASN1Boolean(true) // certReq
	})
	return b.BytesOrPanic()
}

// post sends a request over HTTP, and returns the body of the answer. Errors leave the URL to the caller.
func post(ctx context.Context, to *url.URL, body []byte) ([]byte, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, to.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header.Set("Content-Type", "application/timestamp-query")
	response, err := client.Do(r)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return nil, failure.Err
	}
	defer func() { _ = response.Body.Close() }() // it was only read
	if response.StatusCode != http.StatusOK {
		return nil, refusalOf(response)
	}
	reply, err := io.ReadAll(io.LimitReader(response.Body, cms.MaxSize+1))
	if len(reply) > cms.MaxSize {
		return nil, fmt.Errorf("the reply is larger than the limit of %d MB", cms.MaxSize>>20)
	}
	return reply, err
}
