// Package units reads and writes quantities as people type them.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Size is a number of bytes. K, M, G and T stand for powers of 1024.
type Size int64

const prefixes = "KMGT"

var sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([KMGT])I?)?B?$`)

// Set reads a size such as 4096, 64K, 1.5GB or 2GiB.
func (s *Size) Set(text string) error {
	if m := sizePattern.FindStringSubmatch(strings.ToUpper(text)); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // on overflow it is infinite
		if m[2] != "" {
			n = math.Ldexp(n, 10*(1+strings.Index(prefixes, m[2])))
		}
		if n < 1<<62 {
			*s = Size(n)
			return nil
		}
	}
	return fmt.Errorf("%q is not a size such as 64KB, 500MB or 2GB", text)
}

// String formats s exactly, in the largest unit that divides it.
func (s Size) String() string {
	unit := ""
	for i := 0; s != 0 && s%1024 == 0 && i < len(prefixes); i++ {
		s /= 1024
		unit = prefixes[i:i+1] + "B"
	}
	return strconv.FormatInt(int64(s), 10) + unit
}

// Type names the value in a command's help.
func (*Size) Type() string { return "SIZE" }
