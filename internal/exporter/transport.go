package exporter

import (
	"flowprobe/internal/exporter/datagram"
	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/exporter/kafka"
	"flowprobe/internal/exporter/stream"
)

// transport says what a URL's scheme stands for, and what that transport can do.
type transport struct {
	// options names the URL's options, apart from commonOptions.
	options string
	// configure reads those options, and returns the transport's Dialer. It leaves any fault in options.Err.
	configure func(to *delivery.Endpoint, options *delivery.Options) delivery.Dialer
	// hasTopic says that the URL has a list of brokers and a topic, in place of one host.
	hasTopic bool
	// canSpool says that the transport can tell when the collector is away, so that records can wait for it.
	canSpool bool
	// refillBelow lets more messages go into flight while fewer bytes than this are in flight.
	// With 0, a connection has to finish its messages before it gets more.
	refillBelow int
}

// commonOptions are the options that every URL may have.
const commonOptions = "timeout retry"

// transports has an entry for each scheme. Nothing else in the exporter depends on the scheme.
var transports = map[string]transport{
	"udp":  {configure: datagram.UDP, options: "size rate refresh refresh-messages"},
	"tcp":  {configure: stream.TCP, canSpool: true, options: "resend size"},
	"sctp": {configure: stream.SCTP, canSpool: true, options: "resend size"},
	"tls":  {configure: stream.TLS, canSpool: true, options: "resend size ca cert key name"},
	"dtls": {
		configure: datagram.DTLS, canSpool: true,
		options: "resend size rate refresh refresh-messages ca cert key name",
	},
	"kafka": {
		configure: kafka.Configure, canSpool: true, hasTopic: true, refillBelow: kafka.MaxHeldUp,
		options: "format compression tls ca cert key name sasl user password-file",
	},
}
