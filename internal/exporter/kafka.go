package exporter

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/ipfix/view"
)

// PasswordVariable is the environment variable for the SASL password.
const PasswordVariable = "PROBE_KAFKA_PASSWORD"

// kafkaKeys is how many keys IPFIX messages are spread over.
const kafkaKeys = 256

var (
	topicPattern = regexp.MustCompile(`^[a-zA-Z0-9._-]{1,249}$`)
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

// kafka is an idempotent producer that waits for all replicas, as franz-go's
// is by default.
type kafka struct {
	*Exporter
	client  *kgo.Client
	json    text.JSON
	viewer  view.Viewer
	records []*kgo.Record
	groups  [kafkaKeys][]ipfix.Record
}

func dialKafka(ctx context.Context, e *Exporter) (connection, error) {
	t, k := e.target, &e.target.kafka
	options := []kgo.Opt{
		kgo.SeedBrokers(t.addresses...), kgo.DefaultProduceTopic(t.topic), kgo.ClientID("flowprobe"), kgo.AllowAutoTopicCreation(),
		kgo.ProducerBatchCompression(codecs[k.compression]), kgo.DialTimeout(t.timeout), kgo.MaxBufferedRecords(maxInFlight * 2),
	}
	if t.tls != nil {
		options = append(options, kgo.DialTLSConfig(t.tls.Config()))
	}
	switch credentials := (scram.Auth{User: k.user, Pass: k.password}); k.sasl {
	case "plain":
		options = append(options, kgo.SASL(plain.Auth{User: k.user, Pass: k.password}.AsMechanism()))
	case "scram-sha-256":
		options = append(options, kgo.SASL(credentials.AsSha256Mechanism()))
	case "scram-sha-512":
		options = append(options, kgo.SASL(credentials.AsSha512Mechanism()))
	}
	client, err := kgo.NewClient(options...)
	if err != nil {
		return nil, err
	}
	if err := client.Ping(ctx); err != nil {
		client.Close()
		return nil, err
	}
	return &kafka{Exporter: e, client: client}, nil
}

// deliver delivers all messages or none.
func (k *kafka) deliver(ctx context.Context, messages []queuedMessage) (int, error) {
	if len(messages) == 0 {
		return 0, nil
	}
	k.records = nil
	for _, p := range messages {
		k.unpacker.unpack(p, k.add)
	}
	k.pack()
	results := make(chan error, len(k.records))
	for _, r := range k.records {
		k.client.Produce(ctx, r, func(_ *kgo.Record, err error) { results <- err })
	}
	silence := time.NewTimer(k.target.timeout)
	defer silence.Stop()
	for _, r := range k.records {
		select {
		case err := <-results:
			if err != nil {
				return 0, err
			}
		case <-silence.C:
			return 0, fmt.Errorf("the brokers have taken nothing for %v", k.target.timeout)
		case <-ctx.Done():
			return 0, ctx.Err()
		}
		silence.Reset(k.target.timeout)
		k.sent(len(r.Value))
	}
	return len(messages), nil
}

// add keys a flow so that both its directions reach one partition.
func (k *kafka) add(r *ipfix.Record) {
	if r.Template.IsOptions() {
		return
	}
	hash := k.viewer.View(r).Hash()
	if k.target.kafka.format == "ipfix" {
		k.groups[hash%kafkaKeys] = append(k.groups[hash%kafkaKeys], r.Clone())
		return
	}
	value := k.json.AppendRecord(make([]byte, 0, 640), r)
	// A consumer sees no options records, and must not miss the sampling rate.
	for _, o := range k.unpacker.options {
		if n := ipfix.Unsigned(o.Value(ipfix.SamplingInterval)); n > 1 && o.Header.Domain == r.Header.Domain && r.Value(ipfix.SamplingInterval) == nil {
			value = fmt.Appendf(value[:len(value)-1], `,"samplingInterval":%d}`, n)
			break
		}
	}
	k.records = append(k.records, &kgo.Record{Key: strconv.AppendUint(nil, hash, 16), Value: value})
}

// pack makes the grouped records into messages that each stand alone.
func (k *kafka) pack() {
	for key, group := range k.groups {
		k.groups[key] = nil
		for len(group) > 0 {
			n := 1
			for size := len(group[0].Data); n < len(group) && size+len(group[n].Data) < ipfix.MaxMessage/2; n++ {
				size += len(group[n].Data)
			}
			var value []byte
			mux := ipfix.Mux{MaxSize: ipfix.MaxMessage, Emit: func(message []byte) { value = append(value, message...) }}
			k.unpacker.introduce(&mux, group[0].Header.ExportTime)
			for i := range n {
				if !k.unpacker.repeats { // our own times don't count from it
					group[i].Header.ExportTime = group[0].Header.ExportTime
				}
				mux.Write(&group[i])
			}
			mux.Flush()
			k.records, group = append(k.records, &kgo.Record{Key: strconv.AppendInt(nil, int64(key), 10), Value: value}), group[n:]
		}
	}
}

func (k *kafka) close() { k.client.Close() }
