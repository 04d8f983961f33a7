package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flowprobe/internal/cli/suggest"
)

// captureHints says what to do instead of using a short flag of tcpdump, tshark or nfpcapd, by the flag's letter.
var captureHints = map[byte]string{
	'c': "for a config file, give --config FILE; to stop after N packets: tcpdump -c N -w - | probe run -r - -w FILE",
	'f': "give the filter as the last words, or as --filter EXPR",
	'F': `give the filter as --filter "$(cat FILE)"`,
	's': "there is no snap length to set, since the probe chooses its own; " +
		"to meter one packet in N, give --sample N",
	'n': "leave it out, since names are never looked up",
	'p': "leave it out, since capture is always promiscuous",
	'B': "give --ring-size SIZE",
	'C': "give --out-dir DIR and --rotate-size SIZE",
	'G': "give --out-dir DIR and --rotate 5m",
	't': "give --out-dir DIR and --rotate 5m",
	'W': "give --keep-for 30d or --keep-size SIZE",
	'l': "give --out-dir DIR",
	'o': "give -w FILE or --out-dir DIR",
	'H': "give --export udp://HOST:PORT",
	'e': "give --active-timeout and --idle-timeout",
	'z': "give --compress gzip",
	'Z': "give --user NAME",
	'D': "`ip link` lists the interfaces",
}

// readingHints does the same for nfdump and tcpdump -r. A %s stands for the name of the command.
var readingHints = map[byte]string{
	'r': "give the file without a flag: probe %s FILE",
	'R': "give the directory without a flag: probe %s DIR",
	'M': "give the directories without a flag: probe %s DIR...",
	'f': "give the filter as the last words, or as --filter EXPR",
	't': "give --from TIME and --to TIME",
	's': "statistics come from: probe top --by src PATH",
	'A': "statistics come from: probe top --by src,dst PATH",
	'a': "statistics come from: probe top --by src,dst,proto,sport,dport PATH",
	'O': "give --sort octets to probe top or probe dump",
	'c': "for the first N records: probe dump -n N PATH",
	'o': "give --format and --fields to probe dump",
	'w': "files are written by: probe convert -o FILE PATH",
	'n': "names are never looked up; for the top N: probe top -n N PATH",
}

// collectingHints does the same for nfcapd.
var collectingHints = map[byte]string{
	'p': "give --listen udp://0.0.0.0:PORT",
	'b': "give --listen udp://ADDR:PORT",
	'c': "give --config FILE",
	'l': "give --out-dir DIR",
	'w': "give --out-dir DIR",
	't': "give --rotate 5m",
}

// hintsFor returns the hints about the tools that a command replaces, or nil.
func hintsFor(cmd *cobra.Command) map[byte]string {
	switch cmd.Name() {
	case "run":
		return captureHints
	case "collect":
		return collectingHints
	case "dump", "top", "convert", "replay":
		return readingHints
	case "verify", "sign":
		return map[byte]string{'r': readingHints['r'], 'R': readingHints['R']}
	}
	return nil
}

// rejectUnknownCommand is the root command's argument check. An argument that reaches the root is no command, so the
// error suggests the closest command.
func rejectUnknownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, cmd := range root.Commands() {
		names = append(names, cmd.Name())
	}
	return fmt.Errorf("unknown command %q%s", args[0], suggest.Hint(args[0], names))
}

// suggestFlag adds advice to an error about an unknown flag: the closest long flag, or what to do instead of using
// another tool's short flag.
func suggestFlag(cmd *cobra.Command, err error) error {
	// After a misspelled command, report the command: the flag may be right for the one that was meant.
	if !cmd.HasParent() && cmd.Flags().NArg() > 0 {
		return rejectUnknownCommand(cmd, cmd.Flags().Args())
	}
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	var names []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, "--"+f.Name) })
	letters := unknown.GetSpecifiedShortnames()
	if letters == "" {
		return fmt.Errorf("%w%s", err, suggest.Hint("--"+unknown.GetSpecifiedName(), names))
	}
	// Several letters after a single dash are probably a long flag that lacks its second dash.
	lacksDash := len(letters) > 3 || slices.Contains(names, "--"+letters)
	if hint := suggest.Hint("--"+letters, names); hint != "" && lacksDash {
		return fmt.Errorf("%w%s", err, hint)
	}
	if advice := hintsFor(cmd)[letters[0]]; advice != "" {
		return fmt.Errorf("there is no -%c: %s", letters[0], strings.ReplaceAll(advice, "%s", cmd.Name()))
	}
	return err
}
