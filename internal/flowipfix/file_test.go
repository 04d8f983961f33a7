package flowipfix

import (
	"testing"
	"time"

	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
)

func TestAWindowCoversFlowsInWholeMilliseconds(t *testing.T) {
	var w Window
	w.Cover(&view.Flow{})
	Equal(t, "after a flow without times", w, Window{})
	w.Cover(&view.Flow{Start: time.Unix(5, 1_900_000), End: time.Unix(6, 2_000_001)})
	want := Window{Start: 5_001_000_000, End: 6_003_000_000, Set: true}
	Equal(t, "after a flow", w, want)
	w.Cover(&view.Flow{Start: time.Unix(1, 0), End: time.Unix(1<<40, 0)})
	Equal(t, "after a time that nanoseconds cannot hold", w, want)
	w.Cover(&view.Flow{Start: time.Unix(-1, 0), End: time.Unix(7, 0)})
	Equal(t, "after a flow from before 1970", w, Window{Start: 0, End: 7e9, Set: true})
}
