package stamp_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"flowprobe/internal/archive/stamp"
	. "flowprobe/internal/lab/testenv"
)

func TestNoTokenIsPendingOnceTheStamperIsClosed(t *testing.T) {
	t.Parallel()
	refusing := httptest.NewServer(http.NotFoundHandler())
	defer refusing.Close()
	authority, err := url.Parse(refusing.URL)
	Must(t, err)
	s, path := stamp.New(authority), Write(t, "f.ipfix", nil)
	s.Add(path, make([]byte, 32))
	Equal(t, "the file", s.IsPending(path), true)
	Equal(t, "another file", s.IsPending(path+".gz"), false)
	s.Close(true)
	Equal(t, "the file, after Close", s.IsPending(path), false)
}
