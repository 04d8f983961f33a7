package kafka_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"flowprobe/internal/exporter"
	"flowprobe/internal/flow"
	. "flowprobe/internal/lab/exporttest"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// cluster is a fake Kafka cluster whose topic has four partitions, each on a broker of its own.
type cluster struct {
	*kfake.Cluster
	refusal atomic.Int32 // the error code for partition 3; -1 answers nothing at all
}

func newCluster(t *testing.T, options ...kfake.Opt) *cluster {
	c, err := kfake.NewCluster(append(options, kfake.NumBrokers(4), kfake.SeedTopics(4, "flows"))...)
	Must(t, err)
	t.Cleanup(c.Close)
	for partition := range int32(4) {
		Must(t, c.MoveTopicPartition("flows", partition, partition))
	}
	b := &cluster{Cluster: c}
	c.ControlKey(int16(kmsg.Produce), func(request kmsg.Request) (kmsg.Response, error, bool) {
		c.KeepControl()
		code := b.refusal.Load()
		topic := request.(*kmsg.ProduceRequest).Topics[0]
		if code <= 0 || topic.Partitions[0].Partition != 3 {
			return nil, nil, code < 0
		}
		refused := kmsg.NewProduceResponseTopicPartition()
		refused.Partition = 3
		refused.ErrorCode = int16(code)
		response := request.ResponseKind().(*kmsg.ProduceResponse)
		response.Topics = []kmsg.ProduceResponseTopic{
			{Topic: topic.Topic, TopicID: topic.TopicID, Partitions: []kmsg.ProduceResponseTopicPartition{refused}},
		}
		return response, nil, true
	})
	return b
}

func (b *cluster) url(options string) string {
	return "kafka://" + b.ListenAddrs()[0] + "/flows?" + options
}

// contents returns the sorted source ports of the topic's records, and the number of producers that wrote them.
func (b *cluster) contents(t *testing.T) (ports []uint64, producers int) {
	client, err := kgo.NewClient(kgo.SeedBrokers(b.ListenAddrs()...), kgo.ConsumeTopics("flows"))
	Must(t, err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var left int64
	for _, p := range b.PartitionInfos("flows") {
		left += p.HighWatermark
	}
	var values []byte
	ids := map[int64]bool{}
	for left > 0 && ctx.Err() == nil {
		client.PollFetches(ctx).EachRecord(func(r *kgo.Record) {
			values = append(values, r.Value...)
			ids[r.ProducerID] = true
			left--
			if r.Value[0] == '{' {
				values = append(values, '\n')
			}
		})
	}
	if values != nil {
		for _, r := range Dump(t, Write(t, "values", values)) {
			ports = append(ports, r.Number("sourceTransportPort"))
		}
	}
	slices.Sort(ports)
	return ports, len(ids)
}

// eachOnce fails the test unless the sorted ports are n different ports.
func eachOnce(t *testing.T, ports []uint64, n int) {
	t.Helper()
	Equal(t, "records", len(ports), n)
	Equal(t, "distinct records", len(slices.Compact(ports)), n)
}

func TestAPartitionThatRefusesForAWhileCostsNothingAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	for _, code := range []int16{kerr.NotEnoughReplicas.Code, kerr.TopicAuthorizationFailed.Code} {
		b := newCluster(t)
		b.refusal.Store(int32(code))
		time.AfterFunc(time.Second, func() { b.refusal.Store(0) })
		Equal(t, "delivered", Export(t, b.url(""), exporter.Config{}, 0, 3000).Delivered.Records, 3000)
		ports, producers := b.contents(t)
		eachOnce(t, ports, 3000)
		Equal(t, "producers", producers, 1)
	}
}

func TestOtherPartitionsGoOnAndOnlyTheRestIsSpooled(t *testing.T) {
	t.Parallel()
	const flows = 20000 // more than is in flight at once
	b := newCluster(t)
	cfg := WithSpool(t, 1<<30)
	b.refusal.Store(int32(kerr.NotEnoughReplicas.Code))
	report := Export(t, b.url("format=ipfix&timeout=2s"), cfg, 0, flows)
	ports, _ := b.contents(t)
	eachOnce(t, ports, int(report.Delivered.Records))
	t.Log(report.Describe())
	AtLeast(t, "stored", len(ports), flows*2/3+1)
	Equal(t, "stored + spooled", len(ports)+int(report.Waiting.Records), flows)
	Equal(t, "failing", report.Failing, true)
	b.refusal.Store(0)
	Equal(t, "from the spool", Export(t, b.url("format=ipfix"), cfg, 0, 0).Delivered, report.Waiting)
	ports, _ = b.contents(t)
	eachOnce(t, ports, flows)
}

func TestBatchesShrinkToWhatTheTopicTakes(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		format, limit string
		delivered     int
	}{{"json", "100000", 3000}, {"ipfix", "1000", 3000}, {"json", "100", 0}} {
		b := newCluster(t, kfake.BrokerConfigs(map[string]string{"message.max.bytes": c.limit}))
		report := Export(t, b.url("compression=none&format="+c.format), exporter.Config{}, 0, 3000)
		summary := report.Describe()
		Equal(t, summary+": delivered", int(report.Delivered.Records), c.delivered)
		Equal(t, summary+": lost", int(report.Lost.Records), 3000-c.delivered)
		if want := c.delivered == 0; strings.Contains(summary, "max.message.bytes") != want {
			t.Errorf("%q: want max.message.bytes named: %v", summary, want)
		}
		ports, _ := b.contents(t)
		eachOnce(t, ports, c.delivered)
	}
}

func TestKafkaIsUpOnlyWhileItStoresRecords(t *testing.T) {
	t.Parallel()
	b := newCluster(t)
	b.refusal.Store(-1)
	silentTopic := b.url("timeout=500ms")
	absentTopic := strings.Replace(silentTopic, "flows", "absent", 1)
	for url, want := range map[string]string{silentTopic: "0 0 1", absentTopic: "0 1 0"} {
		e := Start(t, url, exporter.Config{})
		isFailing := func() bool {
			status := e.Status()
			return status.Failing()
		}
		SendOneFlow(e)
		Eventually(t, url+" fails", isFailing)
		for range 100 {
			e.Send(MessageOf(0, "0003 000e 0101 0001 0001 0022 0001 0101 0005 01"), flow.Tally{}) // like statistics
			time.Sleep(10 * time.Millisecond)
			Equal(t, url+" goes on failing", isFailing(), true)
		}
		e.Close()
		status := e.Status()
		got := fmt.Sprint(status.Delivered.Records, status.Lost.Records, status.Unconfirmed.Records)
		Equal(t, "delivered, lost and unconfirmed", got, want)
	}
}

func TestOtherPartitionsGoOnWhileBatchesShrink(t *testing.T) {
	t.Parallel()
	b := newCluster(t, kfake.BrokerConfigs(map[string]string{"message.max.bytes": "100000"}))
	b.refusal.Store(int32(kerr.NotEnoughReplicas.Code))
	report := Export(t, b.url("compression=none&timeout=3s"), exporter.Config{}, 0, 6000)
	ports, _ := b.contents(t)
	eachOnce(t, ports, int(report.Delivered.Records))
	AtLeast(t, report.Describe()+": stored", len(ports), 4001)
}
