package timestamp_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/cms"
	"flowprobe/internal/signing/timestamp"
)

var (
	content = []byte("flows")
	digest  = sha256.Sum256(content)
)

func TestOpenSSLsTokensVerify(t *testing.T) {
	stranger := NewAuthority(t, "")
	for _, settings := range []string{
		"",
		"ess_cert_id_alg = sha256\naccuracy = secs:2, millisecs:5\nclock_precision_digits = 3",
		"ess_cert_id_alg = sha512\nordering = yes\ntsa_name = yes\ncerts = root.crt",
	} {
		a := NewAuthority(t, settings)
		before := time.Now().Truncate(time.Second)
		reply, err := timestamp.Get(t.Context(), a.URL, digest[:], time.Now())
		Must(t, err)
		var wantAccuracy time.Duration
		if strings.Contains(settings, "accuracy") {
			wantAccuracy = 2 * time.Second
		}
		bare := Write(t, "f", content)
		a.Stamp(t, bare, "sha512", "-token_out")
		for _, encoded := range [][]byte{reply, Read(t, bare+".tsr")} {
			token, err := timestamp.Parse(encoded)
			Must(t, err)
			Must(t, token.Verify(cms.SumsOf(content), a.Anchors))
			Between(t, "time in nanoseconds", token.Time.UnixNano(), before.UnixNano(), time.Now().UnixNano())
			Equal(t, "accuracy", token.Accuracy, wantAccuracy)
			Fails(t, token.Verify(cms.SumsOf(nil), a.Anchors), "for other content")
			if err := token.Verify(cms.SumsOf(content), stranger.Anchors); !errors.Is(err, cms.ErrUntrusted) {
				t.Errorf("under another root: got error %v, want %v", err, cms.ErrUntrusted)
			}
		}
		today := time.Now().UTC().Format("20060102")
		backdated, err := timestamp.Parse(bytes.Replace(reply, []byte(today), []byte("20010101"), 1))
		Must(t, err)
		Fails(t, backdated.Verify(cms.SumsOf(content), a.Anchors), "does not match")
	}
}

func TestEachBadReplyIsNamed(t *testing.T) {
	a := NewAuthority(t, "")
	earlier, err := timestamp.Get(t.Context(), a.URL, digest[:], time.Now())
	Must(t, err)
	for cause, answer := range map[string]func(w http.ResponseWriter, query []byte) []byte{
		"answers another request": func(http.ResponseWriter, []byte) []byte { return earlier },
		"no reply of RFC 3161":    func(http.ResponseWriter, []byte) []byte { return []byte("<html>") },
		"larger than the limit":   func(http.ResponseWriter, []byte) []byte { return make([]byte, 2<<20) },
		`302 Found: it redirects to "https://tsa.example/"`: func(w http.ResponseWriter, _ []byte) []byte {
			w.Header().Set("Location", "https://tsa.example/")
			w.WriteHeader(302)
			return nil
		},
		"it asks to wait 1h0m0s": func(w http.ResponseWriter, _ []byte) []byte {
			w.Header().Set("Retry-After", time.Now().AddDate(1, 0, 0).UTC().Format(http.TimeFormat))
			w.WriteHeader(503)
			return []byte("<html>")
		},
		"status 2 (its time source is not available)": func(http.ResponseWriter, []byte) []byte {
			return Hex("300a 3008 020102 0303010002")
		},
		"for other content": func(_ http.ResponseWriter, query []byte) []byte {
			reply, _ := a.Reply(bytes.Replace(query, digest[:], make([]byte, 32), 1))
			return reply
		},
		`refused, with status 2: "Bad request`: func(http.ResponseWriter, []byte) []byte {
			reply, _ := a.Reply([]byte("nonsense"))
			return reply
		},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			query, _ := io.ReadAll(r.Body)
			_, _ = w.Write(answer(w, query))
		}))
		url, err := timestamp.ParseURL(server.URL)
		Must(t, err)
		_, err = timestamp.Get(t.Context(), url, digest[:], time.Now())
		Fails(t, err, cause)
		server.Close()
	}
}

func FuzzToken(f *testing.F) {
	a := NewAuthority(f, "")
	reply, err := timestamp.Get(f.Context(), a.URL, digest[:], time.Now())
	Must(f, err)
	f.Add(reply)
	f.Fuzz(func(t *testing.T, reply []byte) {
		if token, err := timestamp.Parse(reply); err == nil && token.Verify(cms.SumsOf(nil), a.Anchors) == nil {
			t.Error("content that was never stamped verifies")
		}
	})
}

func TestAnAuthorityNeedsAnHTTPURLWithAHost(t *testing.T) {
	for _, text := range []string{"", "tsa.example", "ftp://tsa.example", "http://", "https://:318/", "http://%"} {
		_, err := timestamp.ParseURL(text)
		Fails(t, err, "http:// or https://")
	}
	u, err := timestamp.ParseURL("https://tsa.example:318/stamp")
	Must(t, err)
	Equal(t, "host", u.Host, "tsa.example:318")
}

func TestATokenThatWouldPostdateItsFileIsRefused(t *testing.T) {
	a := NewAuthority(t, "")
	_, err := timestamp.Get(t.Context(), a.URL, digest[:], time.Now().Add(time.Hour))
	Fails(t, err, "before the file was sealed", "clock")
	_, err = timestamp.Get(t.Context(), a.URL, digest[:], time.Now().Add(50*time.Second))
	Must(t, err)
}
