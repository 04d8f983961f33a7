package view_test

import (
	"fmt"
	"strings"
	"testing"

	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
)

// ratesOf returns the sampling rate of each flow in some JSON Lines, with a question mark for view.HasUnknownRate.
func ratesOf(t *testing.T, lines ...string) string {
	got := viewsOf(t, strings.Join(lines, "\n"), func(f *view.Flow) string {
		if f.HasAll(view.HasUnknownRate) {
			return fmt.Sprint(f.Sampling, "?")
		}
		return fmt.Sprint(f.Sampling)
	})
	return strings.ReplaceAll(got, "\n", " ")
}

func TestASamplerOfSystemScopeHoldsForAllDomainsOfItsExporter(t *testing.T) {
	options := func(domain int, fields string) string {
		return fmt.Sprintf(`{"@scopes":1,"@domain":%d,%s}`, domain, fields)
	}
	const (
		system  = `"exportingProcessId":1,`
		sampler = `"samplerId":1,"samplerRandomInterval":500`
		named   = `{"@domain":2,"samplerId":1}`
		plain   = `{"@domain":2,"ipVersion":4}`
	)
	for _, c := range []struct {
		name  string
		lines []string
		want  string
	}{
		{"System", []string{options(1, system+sampler), named, plain}, "500 500"},
		{"System without a length", []string{options(1, sampler), named}, "500"},
		{"System of 16 octets", []string{
			options(1, `"4294967294/1":"`+strings.Repeat("01", 16)+`",`+sampler), named,
		}, "500"},
		{"a default", []string{options(1, system+`"samplingInterval":9`), plain}, "9"},
		{"a line card", []string{options(1, `"lineCardId":1,`+sampler), named}, "0?"},
		{"a domain", []string{options(1, `"observationDomainId":1,"samplingInterval":9`), plain}, "0"},
		{"the domain's own sampler", []string{
			options(2, system+`"samplerId":1,"samplerRandomInterval":7`), options(1, system+sampler), named,
		}, "7"},
		{"the domain's own default", []string{
			options(2, `"observationDomainId":2,"samplingInterval":0`), options(1, system+sampler), named, plain,
		}, "500 0"},
		{"two exporters", []string{
			exporter(1, "192.0.2.1"), exporter(2, "192.0.2.2"), exporter(3, "192.0.2.1"),
			options(1, system+sampler), named, `{"@domain":3,"samplerId":1}`,
		}, "0? 500"},
	} {
		Equal(t, c.name, ratesOf(t, c.lines...), c.want)
	}
}

func TestSamplingWithoutARateIsMarked(t *testing.T) {
	for method, want := range map[string]string{
		`"samplingTimeInterval":100,"samplingTimeSpace":900`:                     "0?",
		`"samplingTimeInterval":100`:                                             "0?",
		`"samplingTimeSpace":900`:                                                "0?",
		`"samplingFlowInterval":1,"samplingFlowSpacing":9`:                       "0?",
		`"flowSamplingTimeInterval":1,"flowSamplingTimeSpacing":9`:               "0?",
		`"hashSelectedRangeMin":0,"hashSelectedRangeMax":9`:                      "0?",
		`"selectorAlgorithm":6`:                                                  "0?",
		`"flowSelectorAlgorithm":9`:                                              "0?",
		`"samplingInterval":10,"samplingFlowInterval":1,"samplingFlowSpacing":9`: "10?",
		`"selectorAlgorithm":2,"samplingTimeInterval":100,"samplingTimeSpace":0`: "0",
		`"samplingTimeInterval":0,"samplingTimeSpace":0`:                         "0",
		`"selectorAlgorithm":5`:                                                  "0",
		`"selectorAlgorithm":3,"samplingPacketInterval":1`:                       "0",
		`"selectorAlgorithm":6,"samplingProbability":0.5`:                        "2",
	} {
		options := func(scope string) string { return `{"@scopes":1,` + scope + `,` + method + `}` }
		for place, lines := range map[string][]string{
			"the flow":       {"{" + method + "}"},
			"its selector":   {options(`"selectorId":1`), `{"selectorId":1}`},
			"the only one":   {options(`"selectorId":1`), `{"ipVersion":4}`},
			"its domain":     {options(`"observationDomainId":1`), `{"ipVersion":4}`},
			"another domain": {options(`"exportingProcessId":1`), `{"@domain":9,"ipVersion":4}`},
			"its sequence": {
				options(`"selectorId":1`), `{"@scopes":1,"selectionSequenceId":4,"selectorId":1}`,
				`{"selectionSequenceId":4}`,
			},
		} {
			Equal(t, method+" in "+place, ratesOf(t, lines...), want)
		}
	}
	const byTime = `{"@scopes":1,"selectorId":1,"samplingTimeInterval":1,"samplingTimeSpace":9}`
	const byCount = `{"@scopes":1,"selectorId":%d,"samplingInterval":10}`
	Equal(t, "beside another selector, and once it has a rate", ratesOf(t,
		byTime, fmt.Sprintf(byCount, 2), `{"selectorId":2}`, `{"selectorId":1}`,
		fmt.Sprintf(byCount, 1), `{"selectorId":1}`), "10 0? 10")
	Equal(t, "without options", ratesOf(t, `{"samplerId":3}`, `{"samplerId":0}`, `{"selectorAlgorithm":3}`), "0? 0 0?")
}

func TestARateWithItsBytesReversedIsImplausible(t *testing.T) {
	for rate, want := range map[float64]string{
		0: "true 0", 2.5: "true 0", 65536: "true 0", 1e6: "true 0", 1e9: "false 0", 1e18: "false 0",
		0x01000000: "false 1", 0x64000000: "false 100", 0xe8030000: "false 1000", 0x00040000: "false 1024",
	} {
		Equal(t, fmt.Sprint(rate), fmt.Sprint(view.CheckRate(rate)), want)
	}
}
