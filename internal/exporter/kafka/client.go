package kafka

// This file turns the options of a URL into clients of the Kafka library.

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"flowprobe/internal/exporter/delivery"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/wakeup"
)

// passwordVariable is the environment variable for the SASL password.
const passwordVariable = "PROBE_KAFKA_PASSWORD"

var (
	topicPattern = regexp.MustCompile(`^[a-zA-Z0-9._-]+$`)
	codecs       = map[string]kgo.CompressionCodec{
		"zstd": kgo.ZstdCompression(), "lz4": kgo.Lz4Compression(), "snappy": kgo.SnappyCompression(),
		"gzip": kgo.GzipCompression(), "none": kgo.NoCompression(),
	}
)

// IsTopicName reports whether name has only the characters and the length that Kafka allows for a topic.
func IsTopicName(name string) bool { return topicPattern.MatchString(name) && len(name) <= 249 }

// dialer implements delivery.Dialer.
type dialer struct {
	endpoint    *delivery.Endpoint
	asIPFIX     bool   // the values are IPFIX messages instead of JSON
	compression string // a key of codecs

	saslMechanism                string // empty without SASL
	user, password, passwordFile string
}

// Configure reads the options of a kafka:// URL, and returns its Dialer. If the options ask for TLS, it sets to.TLS,
// which the caller must load.
func Configure(to *delivery.Endpoint, options *delivery.Options) delivery.Dialer {
	d := &dialer{endpoint: to, user: options.Get("user"), passwordFile: options.Get("password-file")}
	d.asIPFIX = options.Choice("format", "json", "ipfix") == "ipfix"
	d.compression = options.Choice("compression", "zstd", "lz4", "snappy", "gzip", "none")
	if options.Bool("tls") || options.Has("ca") || options.Has("cert") || options.Has("name") {
		to.TLS = options.TLS()
	}
	if options.Has("sasl") || options.Has("user") || options.Has("password-file") {
		d.saslMechanism = options.Choice("sasl", "scram-sha-512", "scram-sha-256", "plain")
		if d.user == "" {
			options.Fail(errors.New("SASL needs a user"))
		}
	}
	return d
}

// Prepare reads the SASL password from its file, or else from the environment.
func (d *dialer) Prepare() error {
	d.password = os.Getenv(passwordVariable)
	if d.passwordFile != "" {
		secret, err := osfile.ReadSmall(d.passwordFile, 1<<16)
		if err != nil {
			return fmt.Errorf("read %s: %w", d.passwordFile, err)
		}
		const byteOrderMark = "\ufeff"
		d.password = strings.TrimRight(strings.TrimPrefix(string(secret), byteOrderMark), "\r\n")
	}
	if d.saslMechanism != "" && d.password == "" {
		return errors.New("SASL needs a password, from ?password-file= or $" + passwordVariable)
	}
	return nil
}

func (d *dialer) Dial(ctx context.Context, source delivery.Source) (delivery.Connection, error) {
	client, err := d.newClient(largestBatch)
	if err != nil {
		return nil, err
	}
	if err := findTopic(ctx, client, d.endpoint.Topic); err != nil {
		client.Close()
		return nil, err
	}
	return &producer{
		dialer: d, queue: source.Queue, encoder: newEncoder(d.asIPFIX, source.Unpacker.Replay),
		client: client, batchBytes: largestBatch, answered: wakeup.New(),
	}, nil
}

// newClient returns a client whose batches have at most batchBytes. By the library's default it is idempotent and
// waits for all replicas, so it reports a failure only for values that were not stored.
func (d *dialer) newClient(batchBytes int) (*kgo.Client, error) {
	options := []kgo.Opt{
		kgo.SeedBrokers(d.endpoint.Addresses...),
		kgo.DefaultProduceTopic(d.endpoint.Topic),
		kgo.ClientID("flowprobe"),
		kgo.AllowAutoTopicCreation(),
		kgo.ProducerBatchCompression(codecs[d.compression]),
		kgo.ProducerBatchMaxBytes(int32(batchBytes)),
		kgo.MaxBufferedRecords(2 * MaxHeldUp),
		kgo.Dialer(d.dialBroker),
		kgo.RecordDeliveryTimeout(max(d.endpoint.Timeout, time.Second)),
		kgo.MetadataMinAge(time.Second),
	}
	switch credentials := (scram.Auth{User: d.user, Pass: d.password}); d.saslMechanism {
	case "plain":
		options = append(options, kgo.SASL(plain.Auth{User: d.user, Pass: d.password}.AsMechanism()))
	case "scram-sha-256":
		options = append(options, kgo.SASL(credentials.AsSha256Mechanism()))
	case "scram-sha-512":
		options = append(options, kgo.SASL(credentials.AsSha512Mechanism()))
	}
	return kgo.NewClient(options...)
}

// dialBroker connects to a broker with the certificates that were loaded last. Each broker must prove its own
// name, unless the URL gives a name for all.
func (d *dialer) dialBroker(ctx context.Context, network, address string) (net.Conn, error) {
	tcp := &net.Dialer{Timeout: d.endpoint.Timeout}
	if d.endpoint.TLS == nil {
		return tcp.DialContext(ctx, network, address)
	}
	secure := &tls.Dialer{NetDialer: tcp, Config: d.endpoint.TLS.Config()}
	return secure.DialContext(ctx, network, address)
}

// findTopic fails unless a broker answers and has the topic, or creates it in a moment.
func findTopic(ctx context.Context, client *kgo.Client, topic string) error {
	const tries = 4
	if err := client.Ping(ctx); err != nil {
		return err
	}
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
	request.AllowAutoTopicCreation = true
	for try := 1; ; try++ {
		response, err := request.RequestWith(ctx, client)
		if err != nil || len(response.Topics) == 0 || response.Topics[0].ErrorCode == 0 {
			return err
		}
		err = kerr.ErrorForCode(response.Topics[0].ErrorCode)
		if try == tries || !kerr.IsRetriable(err) || delivery.Await(ctx.Done(), delivery.Tick) {
			return fmt.Errorf("topic %s: %w", topic, err)
		}
	}
}
