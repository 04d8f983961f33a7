package replay_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"flowprobe/internal/exporter"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/replay"
	"flowprobe/internal/query/source"
)

func TestRecordsArriveWithoutWhatWasTrueOnlyOfTheirFiles(t *testing.T) {
	dir, files := Chain(t, nil, 4)
	for pace, least := range map[replay.Pace]time.Duration{{}: 0, {Rate: 20}: 140 * time.Millisecond, {Speed: 1200}: 130 * time.Millisecond} {
		collector := ListenTCP(t, Here, "127.0.0.1:0", true)
		target, err := exporter.ParseTarget(collector.URL())
		Must(t, err)
		player, err := replay.New(t.Context(), []*exporter.Target{target}, pace)
		Must(t, err)
		batch, began := source.Batch{Source: &source.Source{}, Files: files}, time.Now()
		Must(t, batch.Read(player.Play))
		Equal(t, fmt.Sprint(pace, " takes its time"), time.Since(began) >= least, true)
		Equal(t, "delivered", player.Close()[0].Delivered.Records, 4)
		Equal(t, "records", Without(collector.Await(t, 4)), Without(Dump(t, dir)))
		Equal(t, "notes were sent", strings.Contains(collector.Streams()[0], "flowprobe"), false)
	}
}
