package e2e_test

import (
	"context"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	. "flowprobe/internal/lab/flowtest"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/signing/identity"
)

func cluster(t *testing.T, options ...kfake.Opt) *kfake.Cluster {
	c, err := kfake.NewCluster(append(options, kfake.SeedTopics(4, "flows"))...)
	Must(t, err)
	t.Cleanup(c.Close)
	return c
}

// consume returns the flows of each partition, once there are n in all.
func consume(t *testing.T, c *kfake.Cluster, n int, decode func([]byte) []Record, options ...kgo.Opt) (all []Record, byPartition map[int32][]Record) {
	client, err := kgo.NewClient(append(options, kgo.SeedBrokers(c.ListenAddrs()...), kgo.ConsumeTopics("flows"))...)
	Must(t, err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for byPartition = map[int32][]Record{}; len(all) < n && ctx.Err() == nil; {
		client.PollFetches(ctx).EachRecord(func(r *kgo.Record) {
			Equal(t, "from an idempotent producer", r.ProducerID >= 0, true)
			records := decode(r.Value)
			all, byPartition[r.Partition] = append(all, records...), append(byPartition[r.Partition], records...)
		})
	}
	return all, byPartition
}

func TestKafkaGetsEachFlowBesideItsOpposite(t *testing.T) {
	t.Parallel()
	capture := corpus(t, "ipv6-tcp-http-4-streams.pcap")
	want := flowsOf(t, capture)
	for format, decode := range map[string]func([]byte) []Record{
		"json": func(value []byte) []Record { return ParseRecords(t, string(value)) },
		"ipfix": func(value []byte) []Record {
			path := Write(t, "m.ipfix", value)
			Equal(t, "one message that stands alone", len(Messages(t, string(value))) == 1 && strings.Contains(ipfixDump(t, path), "samplingInterval : 1"), true)
			return Dump(t, path)
		},
	} {
		c := cluster(t)
		run(t, probe, "run", "-r", capture, "--export", "kafka://"+strings.Join(c.ListenAddrs(), ",")+"/flows?compression=lz4&format="+format)
		all, byPartition := consume(t, c, len(want), decode)
		Equal(t, format+" records", Without(all), Without(want))
		Equal(t, "several partitions are used", len(byPartition) > 1, true)
		for _, records := range byPartition {
			Equal(t, "ports in a partition", Table(records, "sourceTransportPort"), Table(records, "destinationTransportPort"))
		}
	}
}

func TestKafkaWithTLSAndSASLAfterAnOutage(t *testing.T) {
	t.Parallel()
	serverKey, serverCert := tlsPair(t, "broker")
	files := &identity.TLS{CA: serverCert, Cert: serverCert, Key: serverKey}
	Must(t, files.Load())
	secure := files.Config()
	port, spool, capture := FreePort(t), t.TempDir(), pcapOf(t, NewFlows(20)...)
	export := func(status int, options, password string) *process {
		p := command(t, probe, "run", "-v", "-r", capture, "--sample", "2", "--spool", spool, "--export", "kafka://127.0.0.1:"+port+"/flows?user=me&ca="+serverCert+options)
		p.Env = append(os.Environ(), "PROBE_KAFKA_PASSWORD="+password)
		Equal(t, "a password is shown", strings.Contains(p.start(nil).wait(status).err.String(), "hunter"), false)
		return p
	}
	export(1, "", "hunter2").says("10 spooled")
	number, err := strconv.Atoi(port)
	Must(t, err)
	c := cluster(t, kfake.Ports(number), kfake.TLS(secure), kfake.EnableSASL(), kfake.Superuser("SCRAM-SHA-512", "me", "hunter2"))
	export(1, "", "hunter3").says("20 spooled")
	export(0, "&password-file="+Write(t, "password", []byte("hunter2\r\n")), "").says("30 records delivered")
	all, _ := consume(t, c, 30, func(value []byte) []Record { return ParseRecords(t, string(value)) },
		kgo.DialTLSConfig(secure), kgo.SASL(scram.Auth{User: "me", Pass: "hunter2"}.AsSha512Mechanism()))
	Equal(t, "records with their sampling rate", strings.Count(Table(all, "samplingInterval"), "2"), 30)
}

func TestReplayGivesKafkaOneMessageInEachValue(t *testing.T) {
	t.Parallel()
	files := slices.Concat(Shared(t, "corpus/ipfix/[bhimy]*.ipfix"), Shared(t, "corpus/ipfix/cisco*.ipfix"))
	c, want := cluster(t), Dump(t, files...)
	run(t, probe, append([]string{"replay", "--export", "kafka://" + c.ListenAddrs()[0] + "/flows?format=ipfix"}, files...)...)
	all, _ := consume(t, c, len(want), func(value []byte) []Record {
		Equal(t, "messages in a value", len(Messages(t, string(value))), 1)
		return Dump(t, Write(t, "m.ipfix", value))
	})
	Equal(t, "records", Without(all), Without(want))
}
