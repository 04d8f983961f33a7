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

var defaultPorts = map[string]string{
	"udp": "4739", "tcp": "4739", "sctp": "4739",
	"tls": "4740", "dtls": "4740",
	"kafka": "9092",
}

// Address checks the HOST[:PORT] of a URL, and returns it as HOST:PORT, with the scheme's default
// port if it has none. The host may be empty if a port is given.
func Address(scheme, text string) (string, error) {
	u, err := url.Parse("//" + text)
	isHostPort := err == nil && u.Host != "" && !strings.ContainsAny(text, "#?/@")
	isBracketed := strings.HasPrefix(text, "[")
	if !isHostPort || strings.Contains(u.Hostname(), ":") != isBracketed {
		return "", errors.New("it is not HOST[:PORT], with an IPv6 address in brackets")
	}
	port := cmp.Or(u.Port(), defaultPorts[scheme])
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("%s is not a port number from 0 to 65535", port)
	}
	return net.JoinHostPort(u.Hostname(), port), nil
}

// Options parses a URL's query. Its values are often paths, so a plus sign does not stand for a
// space, and a leading "~" is expanded in the options that name files.
func Options(query string) (url.Values, error) {
	options, err := url.ParseQuery(strings.ReplaceAll(query, "+", "%2B"))
	for _, name := range []string{"ca", "cert", "key", "password-file"} {
		if options.Has(name) {
			options.Set(name, osfile.ExpandHome(options.Get(name)))
		}
	}
	return options, err
}
