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
		Short: "Meter, sign, verify and show generated traffic",
		Example: `  probe demo
  probe demo --out-dir demo`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return runDemo(ctx, dir) }),
	}
	cmd.Flags().StringVar(&dir, "out-dir", "", "put the files in `DIR` (default: a new temporary folder)")
	return cmd
}

func runDemo(ctx context.Context, dir string) (err error) {
	if dir == "" {
		dir, err = os.MkdirTemp("", "probe-demo-")
	} else {
		err = os.MkdirAll(dir, 0o750)
	}
	if err != nil {
		return err
	}
	// A second demo in the same folder gets names of its own.
	base := filepath.Join(dir, "demo")
	for n := 2; osfile.Exists(base + ".pcapng"); n++ {
		base = filepath.Join(dir, fmt.Sprint("demo", n))
	}
	trace, key, cert, flows := base+".pcapng", base+".key", base+".crt", base+".ipfix"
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
	showCommand("  openssl cms -verify -binary -inform DER", "-in", flows+".p7s", "-content", flows, "-CAfile", cert, "-out", os.DevNull)
	showCommand(" ", self, "run", "-r", "YOUR.pcap", "-w", "flows.ipfix")
	showCommand("  sudo", self, "run", "-i", "eth1", "--out-dir", "flows")
	return nil
}

// showCommand prints a command so that it can be pasted.
func showCommand(line string, args ...string) {
	for _, arg := range args {
		line += " " + escape.Printable(suggest.Quote(arg))
	}
	say(os.Stdout, console.WrapCommand(line, console.Width(os.Stdout), 4))
}
