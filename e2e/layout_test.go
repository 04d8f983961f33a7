package e2e_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	. "flowprobe/internal/lab/testenv"
)

func TestEachFolderHasItsImportRuleInTheManualAndTheLinter(t *testing.T) {
	t.Parallel()
	var linter struct {
		Linters struct {
			Settings struct {
				Depguard struct {
					Rules map[string]struct{ Allow []string }
				}
			}
		}
	}
	Must(t, yaml.Unmarshal(Read(t, "../.golangci.yml"), &linter))
	folders, err := os.ReadDir("../internal")
	Must(t, err)
	for _, folder := range folders {
		row := regexp.MustCompile("(?m)^\\| `" + folder.Name() + "[`/].* \\| (.*) \\|$").FindSubmatch(Read(t, "../docs/architecture.md"))
		if row == nil {
			t.Errorf("the manual lacks %s", folder.Name())
			continue
		}
		rule, ruled := linter.Linters.Settings.Depguard.Rules[folder.Name()]
		var allowed []string
		for _, path := range rule.Allow {
			name := strings.NewReplacer("flowprobe/", "", "internal/", "", "$", "").Replace(path)
			if name != folder.Name() && name != "cli" && name != "host" {
				allowed = append(allowed, "`"+name+"`")
			}
		}
		if !ruled {
			allowed = []string{"Any"}
		}
		Equal(t, folder.Name(), string(row[1]), strings.Join(allowed, ", "))
	}
}
