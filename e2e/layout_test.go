package e2e_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	. "flowprobe/internal/lab/testenv"
)

func TestEachDirectoryHasItsImportRuleInTheManualAndTheLinter(t *testing.T) {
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
	manual := Read(t, "../docs/architecture.md")
	directories, err := os.ReadDir("../internal")
	Must(t, err)
	for _, entry := range directories {
		directory := entry.Name()
		row := regexp.MustCompile("(?m)^\\| `" + directory + "[`/].* \\| (.*) \\|$").FindSubmatch(manual)
		if row == nil {
			t.Errorf("the manual lacks %s", directory)
			continue
		}
		rule, hasRule := linter.Linters.Settings.Depguard.Rules[directory]
		var allowed []string
		for _, path := range rule.Allow {
			name := strings.NewReplacer("flowprobe/", "", "internal/", "", "$", "").Replace(path)
			if name != directory && name != "cli" && name != "host" { // the manual allows these to all at once
				allowed = append(allowed, "`"+name+"`")
			}
		}
		if !hasRule {
			allowed = []string{"Any"}
		}
		Equal(t, directory, string(row[1]), strings.Join(allowed, ", "))
	}
}
