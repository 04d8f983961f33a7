package e2e_test

import (
	"context"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/identity"
)

// cluster starts a fake Kafka cluster with the topic flows, in four partitions. It stops when the test ends.
func cluster(t *testing.T, options ...kfake.Opt) *kfake.Cluster {
	c, err := kfake.NewCluster(append(options, kfake.SeedTopics(4, "flows"))...)
	Must(t, err)
	t.Cleanup(c.Close)
	return c
}

// jsonDecoder returns a decode function for consume, for values that are JSON.
func jsonDecoder(t *testing.T) func([]byte) []Record {
	return func(value []byte) []Record { return ParseRecords(t, string(value)) }
}

// consume reads the topic flows until decode has found n records in its values, or for a minute at most. It returns the
// records together and by partition.
func consume(
	t *testing.T, c *kfake.Cluster, n int, decode func([]byte) []Record, options ...kgo.Opt,
) (all []Record, byPartition map[int32][]Record) {
	client, err := kgo.NewClient(append(options, kgo.SeedBrokers(c.ListenAddrs()...), kgo.ConsumeTopics("flows"))...)
	Must(t, err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for byPartition = map[int32][]Record{}; len(all) < n && ctx.Err() == nil; {
		client.PollFetches(ctx).EachRecord(func(r *kgo.Record) {
			AtLeast(t, "the id that an idempotent producer has", r.ProducerID, 0)
			records := decode(r.Value)
			all = append(all, records...)
			byPartition[r.Partition] = append(byPartition[r.Partition], records...)
		})
	}
	return all, byPartition
}

func TestKafkaGetsEachFlowBesideItsOpposite(t *testing.T) {
	t.Parallel()
	capture := corpus(t, "ipv6-tcp-http-4-streams.pcap")
	want := flowsOf(t, capture)
	for format, decode := range map[string]func([]byte) []Record{
		"json": jsonDecoder(t),
		"ipfix": func(value []byte) []Record {
			path := Write(t, "m.ipfix", value)
			Equal(t, "messages in a value", len(Messages(t, string(value))), 1)
			Contains(t, ipfixDump(t, path), "samplingInterval : 1") // each value has its own templates and options
			return Dump(t, path)
		},
	} {
		c := cluster(t)
		brokers := strings.Join(c.ListenAddrs(), ",")
		run(t, probe, "run", "-r", capture, "--export", "kafka://"+brokers+"/flows?compression=lz4&format="+format)
		all, byPartition := consume(t, c, len(want), decode)
		Equal(t, format+" records", Without(all), Without(want))
		AtLeast(t, "partitions in use", len(byPartition), 2)
		for _, records := range byPartition {
			sources, destinations := Table(records, "sourceTransportPort"), Table(records, "destinationTransportPort")
			Equal(t, "ports in a partition", sources, destinations)
		}
	}
}

func TestKafkaWithTLSAndSASLAfterAnOutage(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "broker")
	files := &identity.TLS{CA: serverCert, Cert: serverCert, Key: serverKey}
	Must(t, files.Load())
	secure := files.Config()
	port := FreePort(t)
	spool := t.TempDir()
	capture := pcapOf(t, NewFlows(20)...)
	export := func(status int, options, password string) *process {
		url := "kafka://127.0.0.1:" + port + "/flows?user=me&ca=" + serverCert + options
		p := command(t, probe, "run", "-v", "-r", capture, "--sample", "2", "--spool", spool, "--export", url)
		p.Env = append(os.Environ(), "PROBE_KAFKA_PASSWORD="+password)
		return p.start(nil).wait(status).neverSays("hunter")
	}
	export(1, "", "hunter2").says("10 spooled")
	number, err := strconv.Atoi(port)
	Must(t, err)
	c := cluster(t, kfake.Ports(number), kfake.TLS(secure),
		kfake.EnableSASL(), kfake.Superuser("SCRAM-SHA-512", "me", "hunter2"))
	export(1, "", "hunter3").says("20 spooled")
	export(0, "&password-file="+Write(t, "password", []byte("hunter2\r\n")), "").says("30 records delivered")
	all, _ := consume(t, c, 30, jsonDecoder(t),
		kgo.DialTLSConfig(secure), kgo.SASL(scram.Auth{User: "me", Pass: "hunter2"}.AsSha512Mechanism()))
	Equal(t, "records with their sampling rate", strings.Count(Table(all, "samplingInterval"), "2"), 30)
}

func TestReplayGivesKafkaOneMessageInEachValue(t *testing.T) {
	t.Parallel()
	files := slices.Concat(Shared(t, "corpus/ipfix/[bhimy]*.ipfix"), Shared(t, "corpus/ipfix/cisco*.ipfix"))
	want := Dump(t, files...)
	c := cluster(t)
	url := "kafka://" + c.ListenAddrs()[0] + "/flows?format=ipfix"
	run(t, probe, append([]string{"replay", "--export", url}, files...)...)
	all, _ := consume(t, c, len(want), func(value []byte) []Record {
		Equal(t, "messages in a value", len(Messages(t, string(value))), 1)
		return Dump(t, Write(t, "m.ipfix", value))
	})
	Equal(t, "records", Without(all), Without(want))
}
