package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// The parts of a number, in upper case.
const (
	wholePattern    = `(?:\d{1,3}(?:,\d{3})+|\d[\d_]{0,30})`
	fractionPattern = `(?:\.\d{1,20})?`
	exponentPattern = `(?:E\d\d?)?`
	prefixPattern   = `(?:([KMGT])(I?))?`
)

var (
	// numberPattern captures the number, its prefix, and the I that makes the prefix binary.
	numberPattern = regexp.MustCompile(
		`^\+?(` + wholePattern + fractionPattern + exponentPattern + `) ?` + prefixPattern + `$`)
	otherBase = regexp.MustCompile(`^0[XOB]`)
)

// ParseNumber reads a whole number such as 2000000, 2,000,000, 2e6, 2M or 0x10.
// K, M, G and T stand for powers of 1000, and Ki, Mi, Gi and Ti for powers of 1024.
// A leading zero does not make a number octal.
func ParseNumber(text string) (uint64, error) {
	upper := strings.ToUpper(strings.TrimSpace(text))
	if n, err := strconv.ParseUint(upper, 0, 64); err == nil && otherBase.MatchString(upper) {
		return n, nil
	}
	if m := numberPattern.FindStringSubmatch(upper); m != nil {
		digits := strings.NewReplacer(",", "", "_", "").Replace(m[1])
		n, _ := new(big.Rat).SetString(digits) // the pattern has checked it
		factor := big.NewRat(1000, 1)
		if isBinary := m[3] != ""; isBinary {
			factor = big.NewRat(1024, 1)
		}
		power := 0
		if prefix := m[2]; prefix != "" {
			power = 1 + strings.Index(prefixes, prefix)
		}
		for range power {
			n.Mul(n, factor)
		}
		if n.IsInt() && n.Num().IsUint64() {
			return n.Num().Uint64(), nil
		}
	}
	return 0, fmt.Errorf("%q is not a whole number such as 500, 64K or 2M", text)
}

// Number is the value of a flag that counts something.
type Number[T int | uint32] struct{ variable *T }

// NumberIn gives a variable its default, and returns it as the value of a flag.
func NumberIn[T int | uint32](variable *T, value T) Number[T] {
	*variable = value
	return Number[T]{variable}
}

// Set implements pflag.Value.
func (n Number[T]) Set(text string) error {
	v, err := ParseNumber(text)
	if err == nil && (T(v) < 0 || uint64(T(v)) != v) {
		return fmt.Errorf("%s is too large", text)
	}
	*n.variable = T(v)
	return err
}

func (n Number[T]) String() string { return fmt.Sprint(*n.variable) }

// Type names the value in a command's help.
func (Number[T]) Type() string { return "N" }
