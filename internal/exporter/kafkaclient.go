package exporter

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

	"flowprobe/internal/host/osfile"
)

// PasswordVariable is the environment variable for the SASL password.
const PasswordVariable = "PROBE_KAFKA_PASSWORD"

var (
	topicPattern = regexp.MustCompile(`^[a-zA-Z0-9._-]+$`)
	codecs       = map[string]kgo.CompressionCodec{
		"zstd": kgo.ZstdCompression(), "lz4": kgo.Lz4Compression(), "snappy": kgo.SnappyCompression(),
		"gzip": kgo.GzipCompression(), "none": kgo.NoCompression(),
	}
)

type kafkaOptions struct {
	format, compression          string
	useTLS                       bool
	sasl                         string // empty for none
	user, password, passwordFile string
}

func (k *kafkaOptions) parse(o *options) {
	k.format = o.choice("format", "json", "ipfix")
	k.compression = o.choice("compression", "zstd", "lz4", "snappy", "gzip", "none")
	k.useTLS = o.choice("tls", "false", "true") == "true" || o.Has("ca") || o.Has("cert") || o.Has("name")
	k.user, k.passwordFile = o.Get("user"), o.Get("password-file")
	if o.Has("sasl") || o.Has("user") || o.Has("password-file") {
		k.sasl = o.choice("sasl", "scram-sha-512", "scram-sha-256", "plain")
		if k.user == "" {
			o.fail(errors.New("SASL needs a user"))
		}
	}
}

func (k *kafkaOptions) readPassword() error {
	k.password = os.Getenv(PasswordVariable)
	if k.passwordFile != "" {
		secret, err := osfile.ReadSmall(k.passwordFile, 1<<16)
		if err != nil {
			return fmt.Errorf("read %s: %w", k.passwordFile, err)
		}
		k.password = strings.TrimRight(strings.TrimPrefix(string(secret), "\ufeff"), "\r\n")
	}
	if k.sasl != "" && k.password == "" {
		return errors.New("SASL needs a password, from ?password-file= or $" + PasswordVariable)
	}
	return nil
}

// newProducer returns a client that is idempotent and waits for all replicas, as
// franz-go's is by default. It gives records back only if they were not stored.
func newProducer(t *Target, batchBytes int) (*kgo.Client, error) {
	k := &t.kafka
	options := []kgo.Opt{
		kgo.SeedBrokers(t.addresses...), kgo.DefaultProduceTopic(t.topic), kgo.ClientID("flowprobe"), kgo.AllowAutoTopicCreation(),
		kgo.ProducerBatchCompression(codecs[k.compression]), kgo.ProducerBatchMaxBytes(int32(batchBytes)), kgo.MaxBufferedRecords(2 * maxHeldUp),
		kgo.Dialer(t.dialBroker), kgo.RecordDeliveryTimeout(max(t.timeout, time.Second)), kgo.MetadataMinAge(time.Second),
	}
	switch credentials := (scram.Auth{User: k.user, Pass: k.password}); k.sasl {
	case "plain":
		options = append(options, kgo.SASL(plain.Auth{User: k.user, Pass: k.password}.AsMechanism()))
	case "scram-sha-256":
		options = append(options, kgo.SASL(credentials.AsSha256Mechanism()))
	case "scram-sha-512":
		options = append(options, kgo.SASL(credentials.AsSha512Mechanism()))
	}
	return kgo.NewClient(options...)
}

// dialBroker takes the certificates that were loaded last.
func (t *Target) dialBroker(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: t.timeout}
	if t.tls == nil {
		return dialer.DialContext(ctx, network, address)
	}
	return (&tls.Dialer{NetDialer: dialer, Config: t.tls.Config()}).DialContext(ctx, network, address)
}

// findTopic fails unless a broker answers and has the topic, or creates it in a moment.
func findTopic(ctx context.Context, client *kgo.Client, topic string) error {
	const tries = 4
	if err := client.Ping(ctx); err != nil {
		return err
	}
	request := kmsg.NewPtrMetadataRequest()
	request.Topics, request.AllowAutoTopicCreation = []kmsg.MetadataRequestTopic{{Topic: &topic}}, true
	for try := 1; ; try++ {
		response, err := request.RequestWith(ctx, client)
		if err != nil || len(response.Topics) == 0 || response.Topics[0].ErrorCode == 0 {
			return err
		}
		err = kerr.ErrorForCode(response.Topics[0].ErrorCode)
		if try == tries || !kerr.IsRetriable(err) || happens(ctx.Done(), tick) {
			return fmt.Errorf("topic %s: %w", topic, err)
		}
	}
}
