package group

// This file has the figures that a group can hold besides its Tally.

import (
	"cmp"
	"math"
	"math/bits"
	"strconv"
	"strings"
)

// Billion is the number of a Number's smallest steps in 1.
const Billion = 1_000_000_000

// Number is a decimal with nine places, stored as a signed count of billionths in 128 bits. Unlike a float, it holds
// every 64-bit counter exactly, and its sums do not depend on the order in which the CPUs add them.
type Number struct {
	high int64
	low  uint64
}

// Whole returns n as a Number.
func Whole(n uint64) Number {
	high, low := bits.Mul64(n, Billion)
	return Number{int64(high), low}
}

// Billionths returns n billionths as a Number.
func Billionths(n uint64) Number { return Number{low: n} }

// Negated returns minus n.
func (n Number) Negated() Number { return Number{^n.high, ^n.low}.plus(Billionths(1)) }

func (n Number) plus(m Number) Number {
	low, carry := bits.Add64(n.low, m.low, 0)
	return Number{n.high + m.high + int64(carry), low}
}

func (n Number) compare(m Number) int {
	if n.high != m.high {
		return cmp.Compare(n.high, m.high)
	}
	return cmp.Compare(n.low, m.low)
}

// divide returns n/divisor, rounded towards zero, and the remainder's magnitude.
func (n Number) divide(divisor uint64) (quotient Number, remainder uint64) {
	if n.high < 0 {
		quotient, remainder = n.Negated().divide(divisor)
		return quotient.Negated(), remainder
	}
	high := uint64(n.high)
	low, remainder := bits.Div64(high%divisor, n.low, divisor)
	return Number{int64(high / divisor), low}, remainder
}

// Float returns the float that is about nearest to n.
func (n Number) Float() float64 {
	if n.high < 0 {
		return -n.Negated().Float()
	}
	return (math.Ldexp(float64(n.high), 64) + float64(n.low)) / Billion
}

// Split returns the whole part of n, which must not be negative and must fit in 64 bits, and the billionths after it.
func (n Number) Split() (whole, billionths uint64) {
	quotient, billionths := n.divide(Billion)
	return quotient.low, billionths
}

// String returns n in decimal, without an exponent or trailing zeros.
func (n Number) String() string {
	if n.high < 0 {
		return "-" + n.Negated().String()
	}
	padded := func(digits, limit uint64) string { return strconv.FormatUint(limit+digits, 10)[1:] }
	whole, billionths := n.divide(Billion)
	text := strconv.FormatUint(whole.low, 10)
	if whole.high > 0 {
		upper, lower := whole.divide(Billion * Billion)
		text = strconv.FormatUint(upper.low, 10) + padded(lower, Billion*Billion)
	}
	if billionths > 0 {
		text += "." + strings.TrimRight(padded(billionths, Billion), "0")
	}
	return text
}

// Op says how a Cell combines the values that are added to it.
type Op uint8

// The ways to combine values.
const (
	Sum Op = iota
	Mean
	Max
	Min
)

// Cell is some values, combined by an Op. The zero Cell has none.
type Cell struct {
	Number        // their greatest for Max, their least for Min, and otherwise their sum
	Count  uint64 // how many they are
}

const (
	// MaxCells is the most cells that a group can have.
	MaxCells = 31
	cellSize = 24
)

func cellAt(b []byte) Cell {
	return Cell{Number{int64(le.Uint64(b)), le.Uint64(b[8:])}, le.Uint64(b[16:])}
}

func (c Cell) put(b []byte) {
	le.PutUint64(b, uint64(c.high))
	le.PutUint64(b[8:], c.low)
	le.PutUint64(b[16:], c.Count)
}

// combine returns the Cell of the values of both a and b.
func (op Op) combine(a, b Cell) Cell {
	switch {
	case b.Count == 0:
		return a
	case a.Count == 0:
		return b
	case op == Sum || op == Mean:
		a.Number = a.plus(b.Number)
	case op == Max && b.compare(a.Number) > 0, op == Min && b.compare(a.Number) < 0:
		a.Number = b.Number
	}
	a.Count += b.Count
	return a
}

// Result returns the sum, mean, greatest or least of a Cell's values. It reports false if there are none.
func (op Op) Result(c Cell) (Number, bool) {
	if op == Mean && c.Count > 1 {
		c.Number, _ = c.divide(c.Count)
	}
	return c.Number, c.Count > 0
}
