package manifest

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"flowprobe/internal/host/osfile"
)

// The names in a chain's directory.
const (
	ChainPrefix = "flows"       // starts the name of each of a meter's files
	StateName   = ".chain.json" // the state file, which has the chain's id and its last link
)

// IsChained reports whether a file whose name has this prefix can be of a chain: it is a
// meter's, or a collector's from a transport that authenticates the exporter.
func IsChained(prefix string) bool {
	return prefix == ChainPrefix || prefix == "tls" || prefix == "dtls"
}

const nameTimeLayout = "20060102T150405Z"

// Name returns PREFIX-START-POSITION.ipfix, the name of a flow file in a directory, without
// a compression suffix. Names of one prefix sort by time, and the position keeps them apart.
func Name(prefix string, start time.Time, position uint64) string {
	return fmt.Sprintf("%s-%s-%010d.ipfix", prefix, start.UTC().Format(nameTimeLayout), position)
}

// ParseName returns the prefix and position in a name that Name made, which may have a
// compression suffix. For any other name it returns "" and 0.
func ParseName(name string) (prefix string, position uint64) {
	prefix, _, position = splitName(name)
	return prefix, position
}

// StartOf returns the time in a name that Name made, and the zero time for any other name.
// The name may also be that of the open file.
func StartOf(name string) time.Time {
	if final, isOpen := osfile.FinalName(name); isOpen {
		name = final
	}
	_, stamp, _ := splitName(name)
	start, _ := time.Parse(nameTimeLayout, stamp)
	return start
}

// splitName returns the three parts of a name, or zeros. It runs on every name of a
// directory, so it uses no regular expression.
func splitName(name string) (prefix, stamp string, position uint64) {
	prefix, rest, _ := strings.Cut(name, "-")
	stamp, rest, _ = strings.Cut(rest, "-")
	number, extension, _ := strings.Cut(rest, ".")
	isFlowFile := extension == "ipfix" || extension == "ipfix.gz" || extension == "ipfix.bz2"
	looksLikeTime := len(stamp) == len(nameTimeLayout) && stamp[8] == 'T' && stamp[15] == 'Z'
	if !isFlowFile || !looksLikeTime || len(number) < 10 || len(number) > 18 {
		return "", "", 0
	}
	position, err := strconv.ParseUint(number, 10, 64)
	if err != nil || position == 0 {
		return "", "", 0
	}
	return prefix, stamp, position
}
