package e2e_test

// This file tests what the table of fields feeds for people: the help, the manual, suggestions and completion.

import (
	"strings"
	"testing"

	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/field"
)

func TestTheHelpAndTheManualPageHaveEveryField(t *testing.T) {
	t.Parallel()
	topic := run(t, probe, "help", "fields").out.String()
	for line := range strings.Lines(topic) {
		AtMost(t, "columns of "+line, len(line)-1, 80)
	}
	page := strings.NewReplacer(`\(aq`, "'", `\-`, "-").Replace(run(t, probe, "manual").out.String())
	flags := shown(t, "top", "--help")
	for _, short := range field.Shorts {
		Contains(t, singleSpaced(topic), " "+short.Name+" "+short.Help)
		Contains(t, page, `\fB`+short.Name+`\fR`+"\n"+short.Help)
		Contains(t, flags, " "+short.Name+",")
	}
	Contains(t, shown(t, "--help"), "Topics of 'probe help': fields The fields")
}

func TestAnotherToolsNameForAFieldGetsOursSuggested(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	suggestions := map[string]string{"port": "service", "IP": "host", "srcip/24": "src/24", "evnt": "event"}
	for typed, meant := range suggestions {
		sh.run(2, "probe top t.ipfix --by "+typed).says(`did you mean "` + meant + `"`)
	}
}

// afterTab is a program that types its argument and a tab into an interactive bash, and prints the resulting line.
const afterTab = `
import os, pty, re, sys
pid, terminal = pty.fork()
if pid == 0:
    os.execvpe("bash", ["bash", "--norc"], dict(os.environ, TERM="dumb", INPUTRC="/dev/null", HISTFILE=""))
def until(pattern):
    seen = b""
    while not (match := re.search(pattern, seen)):
        seen += os.read(terminal, 4096)
    return match
os.write(terminal, b". /usr/share/bash-completion/bash_completion; . <(probe completion bash); PS1=$'\\x72eady '\n")
until(b"ready ")
os.write(terminal, sys.argv[1].encode() + b"\t\x01printf '<%s>' \"\x05\"\n")  # ^A and ^E go to the line's ends
print(until(b"\n<(probe.*)>")[1].decode(), end="")
`

func TestBashCompletesFields(t *testing.T) {
	t.Parallel()
	Tools(t, "python3", "bash")
	Installed(t, "/usr/share/bash-completion/bash_completion")
	sh := newShell(t)
	sh.put("tab.py", []byte(afterTab))
	sh.put("vendor.txt", []byte("zoneLabel(9/1)<string>"))
	sh.put("services.ipfix", nil)
	lines := map[string]string{ // what is typed, and what a tab adds
		"top --by nat.sp":                          "ort",
		"top --by=src,dp":                          "ort",
		"top --by label,lab":                       "els",
		"dump --fields src,minimumT":               "TL",
		"convert --fields sslS":                    "erverName",
		"dump --elements vendor.txt --fields zone": "Label",
		"dump --sort roc":                          "tets ",
		"dump --filter dura":                       "tion ",
		"dump t.ipfix nat.dp":                      "ort ",
		"dump t.ipfix servic":                      "es.ipfix ",
		"dump t.ipfix tcp and dnsResponseC":        "ode ",
		"dump t.ip":                                "fix", // or its signature
		"top --by src,dst,expo":                    "rt",
	}
	if strings.Contains(shown(t, "top", "--help"), "--show") {
		lines["top --show dis"], lines["top --show sum:octets,distinct:dp"] = "tinct:", "ort"
	}
	for typed, added := range lines {
		got := sh.run(0, "timeout 30 python3 tab.py 'probe "+typed+"'").out.String()
		Equal(t, "the line after a tab", got, "probe "+typed+added)
	}
}
