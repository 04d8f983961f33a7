package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/console"
	"flowprobe/internal/cli/escape"
	"flowprobe/internal/cli/suggest"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/lab/demo"
)

func demoCommand() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Try the probe on generated traffic: meter, sign, verify and print",
		Example: `  probe demo
  probe demo --out-dir demo`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return runDemo(ctx, dir) }),
	}
	cmd.Flags().StringVar(&dir, "out-dir", "", "put the files in `DIR` (default: a new temporary directory)")
	return cmd
}

// runDemo writes a generated capture to dir, and runs keygen, run, verify and dump on it in this process, showing
// each command line. It leaves the files for the commands that it suggests at the end.
func runDemo(ctx context.Context, dir string) (err error) {
	if dir == "" {
		dir, err = os.MkdirTemp("", "probe-demo-")
	} else {
		err = os.MkdirAll(dir, 0o750)
	}
	if err != nil {
		return err
	}
	// A second demo in the same directory gets names of its own.
	base := filepath.Join(dir, "demo")
	for n := 2; osfile.Exists(base + ".pcapng"); n++ {
		base = filepath.Join(dir, fmt.Sprint("demo", n))
	}
	trace := base + ".pcapng"
	key, cert := base+".key", base+".crt"
	flows := base + ".ipfix"
	capture, err := demo.Capture(time.Now().Add(-time.Minute))
	if err != nil {
		return err
	}
	if err := osfile.Write(osfile.System{}, trace, capture, 0o644, false); err != nil {
		return err
	}
	tell(os.Stdout, "Generated some traffic in ", trace, ".")
	for _, step := range [][]string{
		{"keygen", "--key", key, "--cert", cert, "--name", "demo"},
		{"run", "-r", trace, "-w", flows, "--apps", "all", "--key", key, "--cert", cert},
		{"verify", "--ca", cert, flows},
		{"dump", flows},
	} {
		say(os.Stdout)
		showCommand("$ probe", step...)
		root := newRoot()
		root.SetArgs(step)
		if err := root.ExecuteContext(ctx); err != nil {
			return err
		}
	}
	self := os.Args[0]
	say(os.Stdout, "\nTry next:")
	showCommand(" ", self, "dump", "--format", "json", flows)
	showCommand(" ", self, "top", "--by", "name", flows)
	showCommand("  openssl cms -verify -binary -inform DER",
		"-in", flows+".p7s", "-content", flows, "-CAfile", cert, "-out", os.DevNull)
	showCommand(" ", self, "run", "-r", "YOUR.pcap", "-w", "flows.ipfix")
	showCommand("  sudo", self, "run", "-i", "eth1", "--out-dir", "flows")
	return nil
}

// showCommand prints line followed by args, quoted and wrapped so that the command can be pasted into a shell.
func showCommand(line string, args ...string) {
	for _, arg := range args {
		line += " " + escape.Printable(suggest.Quote(arg))
	}
	say(os.Stdout, console.WrapCommand(line, console.Width(os.Stdout), 4))
}
