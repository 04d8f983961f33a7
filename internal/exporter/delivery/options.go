package delivery

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/signing/identity"
)

// The range of the option "size", the length of a transport's IPFIX messages.
const (
	MinMessageSize = 256
	MaxMessageSize = ipfix.MaxMessage - 28 // leaves room for the headers of IPv4 and UDP
)

// Options reads the options of an export's URL. It keeps the first fault in Err, so that the caller can read
// all options and then check once.
type Options struct {
	url.Values
	Err error
}

// Fail sets Err, unless it is set.
func (o *Options) Fail(err error) { o.Err = cmp.Or(o.Err, err) }

// Duration returns an option's value, which must be at least a millisecond, or fallback if it is absent.
func (o *Options) Duration(name string, fallback time.Duration) time.Duration {
	if !o.Has(name) {
		return fallback
	}
	value, err := units.ParseDuration(o.Get(name))
	if err != nil || value < time.Millisecond {
		o.Fail(fmt.Errorf("%s must be a time such as 500ms or 30s", name))
	}
	return value
}

// Number returns an option's value, which must lie from low to high, or fallback if it is absent.
func (o *Options) Number(name string, fallback, low, high int) int {
	if !o.Has(name) {
		return fallback
	}
	var value int
	err := units.NumberIn(&value, 0).Set(o.Get(name))
	if err != nil || value < low || value > high {
		o.Fail(fmt.Errorf("%s must be a number from %d to %d", name, low, high))
	}
	return value
}

// Choice returns an option's value in lower case, which must be among values. The first is the default.
func (o *Options) Choice(name string, values ...string) string {
	value := cmp.Or(strings.ToLower(o.Get(name)), values[0])
	if !slices.Contains(values, value) {
		o.Fail(fmt.Errorf("%s must be one of %s", name, strings.Join(values, ", ")))
	}
	return value
}

// Bool reports whether an option is "true". The default is "false".
func (o *Options) Bool(name string) bool { return o.Choice(name, "false", "true") == "true" }

// TLS returns the certificate files and the server name that the options give. It does not read the files.
func (o *Options) TLS() *identity.TLS {
	return &identity.TLS{CA: o.Get("ca"), Cert: o.Get("cert"), Key: o.Get("key"), ServerName: o.Get("name")}
}
