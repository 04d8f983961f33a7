package wakeup_test

import (
	"testing"

	"flowprobe/internal/host/wakeup"
	. "flowprobe/internal/lab/testenv"
)

func TestUnseenWakeUpsCountAsOne(t *testing.T) {
	s := wakeup.New()
	s.Send()
	s.Send()
	Equal(t, "waiting", len(s), 1)
}
