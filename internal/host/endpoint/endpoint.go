// Package endpoint reads the parts that the URLs of exports and of listeners
// have in common.
package endpoint

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"flowprobe/internal/host/osfile"
)

// ErrURL marks a fault in a URL itself, not in the files that it names.
var ErrURL = errors.New("bad URL")

var defaultPorts = map[string]string{"udp": "4739", "tcp": "4739", "sctp": "4739", "tls": "4740", "dtls": "4740", "kafka": "9092"}

// Address completes HOST[:PORT] from a URL. The host may be empty.
func Address(scheme, text string) (string, error) {
	u, err := url.Parse("//" + text)
	if err != nil || u.Host == "" || strings.ContainsAny(text, "#?/@") || strings.Contains(u.Hostname(), ":") != strings.HasPrefix(text, "[") {
		return "", errors.New("it is not HOST[:PORT], with an IPv6 address in brackets")
	}
	port := cmp.Or(u.Port(), defaultPorts[scheme])
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("%s is no port", port)
	}
	return net.JoinHostPort(u.Hostname(), port), nil
}

// Options reads a URL's query. Its values are often paths, so a plus is no space.
func Options(query string) (url.Values, error) {
	options, err := url.ParseQuery(strings.ReplaceAll(query, "+", "%2B"))
	for _, name := range []string{"ca", "cert", "key", "password-file"} {
		if options.Has(name) {
			options.Set(name, osfile.ExpandHome(options.Get(name)))
		}
	}
	return options, err
}
