package timestamp

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	// maxRetryAfter bounds the wait that an authority can ask for.
	maxRetryAfter = time.Hour
	// maxReason is the most bytes of an authority's own words that an error quotes.
	maxReason = 200
)

// Refusal is an HTTP answer with another status than 200.
type Refusal struct {
	// RetryAfter is how long the authority wants to be left alone; 0 if it does not say.
	RetryAfter time.Duration

	text string
}

// Error gives the status, and a redirect's target or the authority's reason.
func (r *Refusal) Error() string { return r.text }

// refusalOf describes a response. It reads the start of the body.
func refusalOf(response *http.Response) *Refusal {
	r := &Refusal{
		RetryAfter: parseRetryAfter(response.Header.Get("Retry-After")),
		text:       fmt.Sprintf("HTTP status %d %s", response.StatusCode, http.StatusText(response.StatusCode)),
	}
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxReason)) // a part of the reason is better than none
	reason := strings.Join(strings.Fields(string(body)), " ")
	if target, err := response.Location(); err == nil {
		r.text += fmt.Sprintf(": it redirects to %.200q (give that URL, if you trust it)", target.Redacted())
	} else if reason != "" && !strings.HasPrefix(reason, "<") { // the start of an HTML page tells nothing
		r.text += fmt.Sprintf(": %q", reason)
	}
	if r.RetryAfter > 0 {
		r.text += fmt.Sprintf("; it asks to wait %v", r.RetryAfter.Round(time.Second))
	}
	return r
}

// parseRetryAfter reads seconds or a date (RFC 9110, 10.2.3). It returns 0 for any other text.
func parseRetryAfter(text string) time.Duration {
	if seconds, err := strconv.ParseUint(text, 10, 64); err == nil {
		return time.Duration(min(seconds, uint64(maxRetryAfter/time.Second))) * time.Second
	}
	if date, err := http.ParseTime(text); err == nil {
		return max(0, min(time.Until(date), maxRetryAfter))
	}
	return 0
}
