package main

import (
	"context"
	"os"
	"time"

	"github.com/spf13/cobra"

	"flowprobe/internal/cli/units"
	"flowprobe/internal/signing/identity"
)

func keygenCommand() *cobra.Command {
	var spec identity.Spec
	var days int
	var renew bool
	cmd := &cobra.Command{
		Use:   "keygen --key FILE --cert FILE",
		Short: "Create a signing key and its certificate",
		Example: `  probe keygen --key probe.key --cert probe.crt --name "probe fra1"
  probe keygen --key probe.key --request probe.csr
  probe keygen --renew --key probe.key --cert probe.crt`,
		Args: cobra.NoArgs,
		RunE: action(func(context.Context, []string) error {
			if spec.KeyPath == "" || spec.CertPath+spec.RequestPath == "" {
				return usageError("give --key FILE, and --cert FILE or --request FILE")
			}
			if err := checkRange("days", days, 1, 36500); err != nil {
				return err
			}
			spec.Lifetime = time.Duration(days) * units.Day
			if renew {
				return renewCertificate(spec)
			}
			if err := identity.Generate(spec, time.Now()); err != nil {
				return err
			}
			if spec.RequestPath != "" {
				tell(os.Stderr, "Keep ", spec.KeyPath, " secret. Have your CA sign ", spec.RequestPath,
					", with the extensions that it asks for.")
			} else {
				tell(os.Stderr, "Keep ", spec.KeyPath, " secret. Give ", spec.CertPath, " to whoever verifies.")
			}
			return nil
		}),
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&spec.KeyPath, "key", "", "write the private key to `FILE`")
	f.StringVar(&spec.CertPath, "cert", "", "write a self-signed certificate to `FILE`")
	f.StringVar(&spec.RequestPath, "request", "", "write a certificate request for your own CA to `FILE`")
	f.StringVar(&spec.Name, "name", "", "put this `NAME` in the certificate (default: \"probe\" and the host name)")
	defaultDays := int(identity.DefaultLifetime / units.Day)
	f.Var(units.NumberIn(&days, defaultDays), "days", "make the certificate valid for `N` days")
	f.BoolVar(&spec.RSA, "rsa", false, "create an RSA 3072 key instead of ECDSA P-256")
	f.BoolVar(&renew, "renew", false, "keep the key, and replace its certificate or write a request for it")
	return cmd
}

func renewCertificate(spec identity.Spec) error {
	if spec.RSA {
		return usageError("--renew keeps the key, so it does not go with --rsa")
	}
	if err := identity.Renew(spec, time.Now()); err != nil {
		return err
	}
	if spec.RequestPath != "" {
		tell(os.Stderr, "Have your CA sign ", spec.RequestPath, ", with the extensions that it asks for.")
	} else {
		tell(os.Stderr, "Give ", spec.CertPath, " to whoever verifies, and send SIGHUP to a probe that uses it.")
	}
	return nil
}
