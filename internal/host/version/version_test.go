package version

import (
	"testing"

	. "flowprobe/internal/lab/testenv"
)

func TestTheMakefilesVersionWins(t *testing.T) {
	Equal(t, "without one", String(), "development")
	release = "1.2.3"
	defer func() { release = "" }()
	Equal(t, "with one", String(), "1.2.3")
}
