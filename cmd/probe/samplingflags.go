package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"flowprobe/internal/ipfix/view"
)

func (o *readOptions) registerScale(f *pflag.FlagSet) {
	f.BoolVar(&o.Scale, "scale", false, "multiply packets and octets by each record's sampling rate")
	o.Sampling.OnImplausible = warnOfImplausibleRate
}

func (o *readOptions) registerSampling(f *pflag.FlagSet) {
	f.Var(samplingFlag{&o.Sampling.Given}, "sampling",
		"set the sampling rate to 1 in `[EXPORTER=]N`, whatever the records announce (repeatable)")
}

// samplingFlag is the value of --sampling.
type samplingFlag struct{ rates *view.GivenRates }

func (samplingFlag) String() string { return "" }
func (samplingFlag) Type() string   { return "stringArray" }

// Set adds a rate. An exporter's address may be written in any way.
func (f samplingFlag) Set(typed string) error {
	at := strings.LastIndexByte(typed, '=')
	exporter := typed[:max(at, 0)]
	rate, err := strconv.ParseUint(typed[at+1:], 10, 32)
	if err != nil || rate == 0 || at == 0 {
		return errors.New("give N or EXPORTER=N, where one packet in N was counted and N is from 1 to 4294967295")
	}
	if addr, err := netip.ParseAddr(exporter); err == nil {
		exporter = addr.String()
	}
	if *f.rates == nil {
		*f.rates = view.GivenRates{}
	}
	if earlier := (*f.rates)[exporter]; earlier != 0 && earlier != float64(rate) {
		return fmt.Errorf("an earlier --sampling gives the same flows a rate of %.0f", earlier)
	}
	(*f.rates)[exporter] = float64(rate)
	return nil
}

// samplingAdvice returns the flag that sets an exporter's rate. The exporter is "" if its records do not name it.
func samplingAdvice(exporter, rate string) string {
	if exporter != "" {
		rate = exporter + "=" + rate
	}
	return "--sampling " + rate
}

func warnOfImplausibleRate(exporter string, rate float64, likely uint32) {
	announced := strconv.FormatFloat(rate, 'f', -1, 64)
	if likely == 0 {
		slog.Warn("counts are scaled by an implausible sampling rate",
			"rate", announced, "remedy", samplingAdvice(exporter, "N"))
		return
	}
	slog.Warn("counts are scaled by an implausible sampling rate, whose bytes seem to be in reverse order",
		"rate", announced, "likely", likely, "remedy", samplingAdvice(exporter, fmt.Sprint(likely)))
}

// warnOfUnknownRate is for the commands with --scale whose output has no place for a caveat.
func warnOfUnknownRate(exporter string) {
	slog.Warn("some flows were sampled at a rate that their records do not give, so their scaled counts are too low",
		"remedy", samplingAdvice(exporter, "N"))
}

// warnOfIdleSampling says, once the files are read, where --sampling has not changed any count or record.
func (o *readOptions) warnOfIdleSampling() {
	for _, exporter := range o.Sampling.Unmatched() {
		slog.Warn("--sampling names an exporter that none of the selected flows has",
			"exporter", exporter, "remedy", "list the exporters with: probe top --by exporter")
	}
	if o.Sampling.Given != nil && !o.Scale && !o.Merge {
		slog.Warn("--sampling only sets the rate: add --scale to multiply the counts by it")
	}
}
