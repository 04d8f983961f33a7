package capture

import (
	"testing"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/packet"
)

func TestAPortIsReadAsItIsPrinted(t *testing.T) {
	for text, want := range map[string]Port{
		"eth1":                  {Name: "eth1"},
		"eth1,index=4294967295": {Name: "eth1", Index: 1<<32 - 1},
		"eth1,index=1,dir=out":  {Name: "eth1", Index: 1, Outbound: true},
	} {
		got, err := ParsePort(text)
		Must(t, err)
		Equal(t, text, got, want)
		Equal(t, "printed", got.String(), text)
	}
}

func TestABadPortNamesItsFault(t *testing.T) {
	for _, option := range []string{"index=0", "index=4294967296", "index=x", "7", "dir=up", ""} {
		_, err := ParsePort("eth1," + option)
		Fails(t, err, `"`+option+`" is none of`)
	}
	_, err := ParsePort(",dir=in")
	Fails(t, err, "no name")
}

func TestFramesGetTheIndexAndDirectionOfTheirPort(t *testing.T) {
	l := &Live{cfg: LiveConfig{Ports: make([]Port, 3)}, ports: []portState{
		// Links 11 and 12 are members of this bond. Links 13 and 30 have left it.
		{Port: Port{Name: "bond"}, kernel: 10, indexes: []int{10, 11, 12}, former: []int{10, 11, 13, 30}},
		{Port: Port{Name: "mirror", Index: 5, Outbound: true}, kernel: 20, indexes: []int{20}},
		{Port: Port{Name: "plain"}, kernel: 30, indexes: []int{30}},
	}}
	l.publish()
	type label struct {
		index    uint32
		outbound bool
	}
	cases := []struct{ kernel, want label }{
		{label{10, false}, label{10, false}},
		{label{12, true}, label{10, true}},
		{label{12, false}, label{10, false}},
		{label{13, false}, label{10, false}},
		{label{20, false}, label{5, true}},
		{label{99, false}, label{99, false}},
		{label{30, false}, label{30, false}},
	}
	var frames []packet.Frame
	for _, c := range cases {
		frames = append(frames, packet.Frame{Interface: c.kernel.index, Outbound: c.kernel.outbound})
	}
	relabel(frames, *l.aliases.Load())
	for i, c := range cases {
		if got := (label{frames[i].Interface, frames[i].Outbound}); got != c.want {
			t.Errorf("a frame of %+v: got %+v, want %+v", c.kernel, got, c.want)
		}
	}
	Equal(t, "ports", [3]Port(l.Ports()), [3]Port{{"bond", 10, false}, {"mirror", 5, true}, {"plain", 30, false}})
}
