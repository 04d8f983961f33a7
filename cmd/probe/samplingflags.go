package main

import "github.com/spf13/pflag"

func (o *readOptions) registerScale(f *pflag.FlagSet) {
	f.BoolVar(&o.Scale, "scale", false, "multiply packets and octets by each record's sampling rate")
}
