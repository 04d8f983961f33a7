package audit

import (
	"testing"
)

func FuzzStatement(f *testing.F) {
	f.Add(`flowprobe vouched: chain=ab name="a.rest"`, "a name=\"\xff.rest")
	f.Fuzz(func(t *testing.T, description, name string) {
		if s, _ := parseStatement(description); s.name != "" && s.String() != description {
			t.Errorf("%q is read as %q", description, s)
		}
		want := statement{name, "0123"}
		if got, ok := parseStatement(want.String()); !ok || got != want {
			t.Errorf("%q is read as %q, %v", want, got, ok)
		}
	})
}
