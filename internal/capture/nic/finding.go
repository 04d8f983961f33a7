package nic

// Level is how bad a finding is.
type Level uint8

// The levels of a finding.
const (
	Fine    Level = iota
	Warning       // capture works, but may lose or distort packets
	Problem       // capture will not work
)

func (l Level) String() string { return [...]string{"ok", "warning", "PROBLEM"}[l] }

// Finding is the result of one check. Unless it is Fine, it has a remedy.
type Finding struct {
	Level  Level
	Topic  string // what was checked, such as "MTU"
	State  string // what was found
	Remedy string
}

// Findings is a list of results.
type Findings []Finding

// Add appends a finding. It has the given level and remedy if bad is set, and is Fine otherwise.
func (f *Findings) Add(topic, state string, bad bool, level Level, remedy string) {
	if !bad {
		level, remedy = Fine, ""
	}
	*f = append(*f, Finding{level, topic, state, remedy})
}

// note appends a finding that is Fine.
func (f *Findings) note(topic, state string) { f.Add(topic, state, false, Fine, "") }
