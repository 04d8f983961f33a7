package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flowprobe/internal/cli/config"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/service"
)

// daemonOptions are the flags of the commands that run until they are stopped.
type daemonOptions struct {
	config    string
	checkOnly bool
	userName  string
	user      *service.User // nil to stay who we are
	hangUps   chan os.Signal
}

func (o *daemonOptions) register(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringVar(&o.userName, "user", "", "once the sockets are open, run as `NAME` without privileges")
	f.StringVar(&o.config, "config", "", "take further flags from a YAML `FILE`")
	f.BoolVar(&o.checkOnly, "check-config", false, "check the flags, keys and certificates, and start nothing")
	cmd.PreRunE = action(func(context.Context, []string) error { return o.prepare(f) })
}

func (o *daemonOptions) prepare(flags *pflag.FlagSet) (err error) {
	if o.config != "" {
		content, err := osfile.ReadSmall(o.config, config.MaxSize)
		if err != nil {
			return fmt.Errorf("read %s: %w", o.config, err)
		}
		if err := config.Apply(flags, content); err != nil {
			return usageError(fmt.Sprintf("%s: %v", o.config, err))
		}
		config.ExpandHomes(flags)
		if err := logging.apply(); err != nil {
			return err
		}
	}
	// A log reader that goes away must not take the open flows with it.
	signal.Ignore(syscall.SIGPIPE)
	o.hangUps = make(chan os.Signal, 1)
	signal.Notify(o.hangUps, syscall.SIGHUP)
	if o.userName != "" {
		o.user, err = service.LookupUser(o.userName)
	}
	return err
}

// checked ends a run with --check-config.
func (o *daemonOptions) checked(signing *signingOptions) error {
	if signing.KeyPath != "" {
		if err := signing.Load(); err != nil {
			return err
		}
	}
	say(os.Stdout, "The configuration is valid.")
	return nil
}

// dropPrivileges first reads a key that only root may be able to, and makes
// the folders that the user will write to.
func (o *daemonOptions) dropPrivileges(signing *signingOptions, dirs []string, keep ...capability.Capability) error {
	if signing.KeyPath != "" {
		if err := signing.Load(); err != nil {
			return err
		}
	}
	if o.user == nil {
		return nil
	}
	for _, dir := range dirs {
		if err := o.user.MakeDir(dir); err != nil {
			return fmt.Errorf("create %s: %w", dir, osfile.Cause(err))
		}
	}
	if !o.user.IsCurrent() { // the default key is the user's own
		_, _ = os.Setenv("HOME", o.user.Home), os.Unsetenv("XDG_STATE_HOME") // the names are valid
	}
	return o.user.Become(keep...)
}
