package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/cli/units"
)

// checkRange returns a usage error unless a flag's value lies from low to high, both included.
func checkRange[T int | uint32 | units.Size | time.Duration](flag string, v, low, high T) error {
	if v < low || v > high {
		return usageError(fmt.Sprintf("--%s must be from %v to %v, not %v", flag, low, high, v))
	}
	return nil
}

// checkChoice returns a usage error, with the closest spelling, unless a flag's value is one of the choices.
func checkChoice(flag, v string, choices ...string) error {
	if slices.Contains(choices, v) {
		return nil
	}
	listed := strings.Join(choices, ", ")
	return usageError(fmt.Sprintf("--%s must be one of %s, not %q%s", flag, listed, v, suggest.Hint(v, choices)))
}
