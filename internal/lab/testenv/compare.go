package testenv

import (
	"cmp"
	"reflect"
	"slices"
	"testing"
)

// AtLeast fails the test if got is less than least.
func AtLeast[T cmp.Ordered](t testing.TB, what string, got, least T) {
	t.Helper()
	if got < least {
		t.Errorf("%s: got %v, want at least %v", what, got, least)
	}
}

// AtMost fails the test if got is more than most.
func AtMost[T cmp.Ordered](t testing.TB, what string, got, most T) {
	t.Helper()
	if got > most {
		t.Errorf("%s: got %v, want at most %v", what, got, most)
	}
}

// Between fails the test unless got lies from least to most, both included.
func Between[T cmp.Ordered](t testing.TB, what string, got, least, most T) {
	t.Helper()
	if got < least || got > most {
		t.Errorf("%s: got %v, want %v to %v", what, got, least, most)
	}
}

// EqualSlices fails the test unless got and want have the same elements in the same order. It shows the first
// difference.
func EqualSlices[S ~[]E, E comparable](t testing.TB, what string, got, want S) {
	t.Helper()
	if slices.Equal(got, want) {
		return
	}
	at := 0
	for at < len(got) && at < len(want) && got[at] == want[at] {
		at++
	}
	const shown = 8
	t.Errorf("%s: got %d elements, want %d; from index %d on, got %v, want %v",
		what, len(got), len(want), at, got[at:min(at+shown, len(got))], want[at:min(at+shown, len(want))])
}

// DeepEqual is Equal for values that == cannot compare, such as maps.
func DeepEqual[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}
