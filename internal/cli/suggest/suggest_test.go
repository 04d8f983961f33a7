package suggest_test

import (
	"strings"
	"testing"

	"flowprobe/internal/cli/suggest"
	. "flowprobe/internal/lab/testenv"
)

func TestOnlyANearWordIsSuggested(t *testing.T) {
	for word, want := range map[string]string{
		"verfy": "verify", "CONVERT": "convert", "coll": "collect",
		"xylophone": "", strings.Repeat("v", 101): "",
	} {
		if want != "" {
			want = ` (did you mean "` + want + `"?)`
		}
		Equal(t, word, suggest.Hint(word, []string{"verify", "convert", "collect"}), want)
	}
}
