package exporter_test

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
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
)

// broker is a cluster whose topic has four partitions, each on a node of its own.
type broker struct {
	*kfake.Cluster
	refusal atomic.Int32 // the error code for partition 3; -1 answers nothing at all
}

func newBroker(t *testing.T, options ...kfake.Opt) *broker {
	c, err := kfake.NewCluster(append(options, kfake.NumBrokers(4), kfake.SeedTopics(4, "flows"))...)
	Must(t, err)
	t.Cleanup(c.Close)
	for partition := range int32(4) {
		Must(t, c.MoveTopicPartition("flows", partition, partition))
	}
	b := &broker{Cluster: c}
	c.ControlKey(int16(kmsg.Produce), func(request kmsg.Request) (kmsg.Response, error, bool) {
		c.KeepControl()
		code, topic := b.refusal.Load(), request.(*kmsg.ProduceRequest).Topics[0]
		if code <= 0 || topic.Partitions[0].Partition != 3 {
			return nil, nil, code < 0
		}
		response, partition := request.ResponseKind().(*kmsg.ProduceResponse), kmsg.NewProduceResponseTopicPartition()
		partition.Partition, partition.ErrorCode = 3, int16(code)
		response.Topics = []kmsg.ProduceResponseTopic{{Topic: topic.Topic, TopicID: topic.TopicID, Partitions: []kmsg.ProduceResponseTopicPartition{partition}}}
		return response, nil, true
	})
	return b
}

func (b *broker) url(options string) string {
	return "kafka://" + b.ListenAddrs()[0] + "/flows?" + options
}

// holds returns the source ports of the topic's records in order, and its number of producers.
func (b *broker) holds(t *testing.T) (ports []uint64, producers int) {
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
			values, ids[r.ProducerID], left = append(values, r.Value...), true, left-1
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

func eachOnce(t *testing.T, ports []uint64, n int) {
	t.Helper()
	Equal(t, "records, and distinct ones", [2]int{len(ports), len(slices.Compact(ports))}, [2]int{n, n})
}

func TestAPartitionThatRefusesForAWhileCostsNothingAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	for _, code := range []int16{kerr.NotEnoughReplicas.Code, kerr.TopicAuthorizationFailed.Code} {
		b := newBroker(t)
		b.refusal.Store(int32(code))
		time.AfterFunc(time.Second, func() { b.refusal.Store(0) })
		Equal(t, "delivered", export(t, b.url(""), exporter.Config{}, 0, 3000).Delivered.Records, 3000)
		ports, producers := b.holds(t)
		eachOnce(t, ports, 3000)
		Equal(t, "producers", producers, 1)
	}
}

func TestOtherPartitionsGoOnAndOnlyTheRestIsSpooled(t *testing.T) {
	t.Parallel()
	const flows = 20000 // more than is in flight at once
	b, cfg := newBroker(t), exporter.Config{SpoolDir: t.TempDir(), SpoolSize: 1 << 30}
	b.refusal.Store(int32(kerr.NotEnoughReplicas.Code))
	report := export(t, b.url("format=ipfix&timeout=2s"), cfg, 0, flows)
	ports, _ := b.holds(t)
	eachOnce(t, ports, int(report.Delivered.Records))
	Equal(t, report.Describe(), len(ports) > flows*2/3 && len(ports)+int(report.Waiting.Records) == flows && report.Failing, true)
	b.refusal.Store(0)
	Equal(t, "from the spool", export(t, b.url("format=ipfix"), cfg, 0, 0).Delivered, report.Waiting)
	ports, _ = b.holds(t)
	eachOnce(t, ports, flows)
}

func TestBatchesShrinkToWhatTheTopicTakes(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		format, limit string
		delivered     int
	}{{"json", "100000", 3000}, {"ipfix", "1000", 3000}, {"json", "100", 0}} {
		b := newBroker(t, kfake.BrokerConfigs(map[string]string{"message.max.bytes": c.limit}))
		report := export(t, b.url("compression=none&format="+c.format), exporter.Config{}, 0, 3000)
		Equal(t, report.Describe(), [2]uint64{report.Delivered.Records, report.Lost.Records}, [2]uint64{uint64(c.delivered), uint64(3000 - c.delivered)})
		Equal(t, "the setting is named", strings.Contains(report.Describe(), "max.message.bytes"), c.delivered == 0)
		ports, _ := b.holds(t)
		eachOnce(t, ports, c.delivered)
	}
}

func TestKafkaIsUpOnlyWhileItStoresRecords(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	b.refusal.Store(-1)
	for url, want := range map[string]string{b.url("timeout=500ms"): "0 0 1", strings.Replace(b.url("timeout=500ms"), "flows", "absent", 1): "0 1 0"} {
		target, err := exporter.ParseTarget(url)
		Must(t, err)
		e, err := exporter.New(target, exporter.Config{})
		Must(t, err)
		isFailing := func() bool { status := e.Status(); return status.Failing() }
		e.Send(MessageOf(0, "0002 000c 0100 0001 0007 0002 0100 0006 0035"), flow.Tally{Records: 1})
		Eventually(t, url+" fails", isFailing)
		for range 100 {
			e.Send(MessageOf(0, "0003 000e 0101 0001 0001 0022 0001 0101 0005 01"), flow.Tally{}) // as statistics go
			time.Sleep(10 * time.Millisecond)
			Equal(t, url+" goes on failing", isFailing(), true)
		}
		e.Close()
		status := e.Status()
		Equal(t, "delivered, lost and unconfirmed", fmt.Sprint(status.Delivered.Records, status.Lost.Records, status.Unconfirmed.Records), want)
	}
}

func TestOtherPartitionsGoOnWhileBatchesShrink(t *testing.T) {
	t.Parallel()
	b := newBroker(t, kfake.BrokerConfigs(map[string]string{"message.max.bytes": "100000"}))
	b.refusal.Store(int32(kerr.NotEnoughReplicas.Code))
	report := export(t, b.url("compression=none&timeout=3s"), exporter.Config{}, 0, 6000)
	ports, _ := b.holds(t)
	eachOnce(t, ports, int(report.Delivered.Records))
	Equal(t, report.Describe(), len(ports) > 4000, true)
}
