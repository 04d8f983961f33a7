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
	config    string // the path of the configuration file
	checkOnly bool   // --check-config
	userName  string
	user      *service.User  // nil without --user
	hangUps   chan os.Signal // receives SIGHUP, which asks for a reload
}

func (o *daemonOptions) register(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringVar(&o.userName, "user", "", "drop privileges and run as the user `NAME` once the sockets are open")
	f.StringVar(&o.config, "config", "", "read more flags from a YAML `FILE`")
	f.BoolVar(&o.checkOnly, "check-config", false, "check the flags, keys and certificates, then exit")
	cmd.PreRunE = action(func(context.Context, []string) error { return o.prepare(f) })
}

// prepare applies the configuration file to the flags, sets up signal handling and looks up --user.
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
	// If the reader of the log goes away, SIGPIPE would end the process and lose the flows in the cache.
	// The signal is caught and not ignored, since the program of --on-seal would inherit that.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	o.hangUps = make(chan os.Signal, 1)
	signal.Notify(o.hangUps, syscall.SIGHUP)
	if o.userName != "" {
		o.user, err = service.LookupUser(o.userName)
	}
	return err
}

// finishCheck completes --check-config once the flags are validated: it loads any signing key and reports success.
func (o *daemonOptions) finishCheck(signing *signingOptions) error {
	if signing.KeyPath != "" {
		if err := signing.Load(); err != nil {
			return err
		}
	}
	say(os.Stdout, "The configuration is valid.")
	return nil
}

// dropPrivileges switches to --user, if it is given, and retains only the capabilities in keep. Before that, it
// loads the key of --key, which may be readable by root alone, and creates the directories that the user will write
// to.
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
	if !o.user.IsCurrent() {
		// The default signing key must be found in the new user's state directory. Neither call can fail, since the
		// names are valid.
		_ = os.Setenv("HOME", o.user.Home)
		_ = os.Unsetenv("XDG_STATE_HOME")
	}
	return o.user.Become(keep...)
}
