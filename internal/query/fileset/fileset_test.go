package fileset_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/flowtest"
	. "flowprobe/internal/lab/testenv"
	. "flowprobe/internal/lab/traffic"
	"flowprobe/internal/query/discover"
	"flowprobe/internal/query/fileset"
	"flowprobe/internal/query/source"
)

func TestColumnsAreThoseOfAllFilesAndAPipeIsStillRead(t *testing.T) {
	plain, _ := MeterFile(t, MeterConfig(), CaptureOf(0, Ether(To4, UDP(1, 2))), nil)
	tagged, _ := MeterFile(t, MeterConfig(), CaptureOf(0, Ether(VLAN(5), To6, UDP(1, 2))), nil)
	pipe, w, err := os.Pipe()
	Must(t, err)
	_, err = w.Write(Read(t, tagged))
	Must(t, errors.Join(err, w.Close()))
	set := fileset.Set{Source: &source.Source{}, Files: []string{plain, fmt.Sprint("/proc/self/fd/", pipe.Fd())}}
	defer set.Close()

	columns, err := set.Columns(false)
	Must(t, errors.Join(err, pipe.Close()))
	keys := discover.Keys(columns)
	Contains(t, strings.Join(keys, " "), "sourceIPv4Address", "sourceIPv6Address", "vlanId")
	if slices.Contains(keys, "samplingInterval") {
		t.Errorf("got the columns %v, want none of an options record", keys)
	}

	flows := 0
	Must(t, set.Read(func(r *ipfix.Record, _ view.Lazy) error {
		if !r.Template.IsOptions() {
			flows++
		}
		return nil
	}))
	Equal(t, "flows", flows, 2)
}

func TestReadingGoesOnPastAFileThatFails(t *testing.T) {
	whole, _ := MeterFile(t, MeterConfig(), CaptureOf(0, NewFlows(100)...), nil)
	cut := Write(t, "cut.ipfix", Read(t, whole)[:3000])
	set := fileset.Set{Source: &source.Source{}, Files: []string{"nosuch.ipfix", cut, whole}}
	records := 0
	err := set.Read(func(*ipfix.Record, view.Lazy) error {
		records++
		return nil
	})
	Fails(t, err, "read nosuch.ipfix: no such file")
	Equal(t, "damaged", set.Damaged(), true)
	AtLeast(t, "records of the cut file and the whole one", records, 121)
}
