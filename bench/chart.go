package main

import (
	"fmt"
	"html"
	"os"
	"strings"
)

// barGroup is one workload's part of the chart.
type barGroup struct {
	workload string
	rates    []spread // in Mpps, in the order of racers
}

// drawChart writes an SVG bar chart of the median rates, with whiskers from the slowest run to the fastest.
func drawChart(path string, groups []barGroup) error {
	const ( // in pixels
		width   = 640
		top     = 56    // the room for the title
		left    = 150   // the room for the names
		longest = 440.0 // the length of the highest rate
		pitch   = 20    // from one bar to the next
		gap     = 14    // between groups
	)
	fastest := 0.0
	for _, group := range groups {
		for _, rate := range group.rates {
			fastest = max(fastest, rate.high)
		}
	}
	var b strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	height := top + len(groups)*(len(racers)*pitch+gap)
	const textStyle = `font-family="sans-serif" font-size="13" fill="#1f2328"`
	line(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" %s>`, width, height, textStyle)
	line(`<rect width="100%%" height="100%%" fill="#fff"/>`)
	line(`<text x="12" y="22" font-weight="bold">Million packets a second, from a capture file</text>`)
	line(`<text x="12" y="40" font-size="11" fill="#59636e">%s. Median and range.</text>`, html.EscapeString(machine()))
	y := top
	scale := longest / fastest
	for _, group := range groups {
		line(`<text x="12" y="%d" font-weight="bold">%s</text>`, y+12, group.workload)
		colour := "#0969da" // blue for the probe, which comes first, and grey for its peers
		for i, rate := range group.rates {
			line(`<text x="%d" y="%d" text-anchor="end">%s</text>`, left-8, y+12, racers[i].name)
			line(`<rect x="%d" y="%d" width="%.1f" height="16" fill="%s"/>`, left, y, rate.median*scale, colour)
			line(`<path d="M%.1f %dH%.1f" stroke="#1f2328"/>`, left+rate.low*scale, y+8, left+rate.high*scale)
			line(`<text x="%.1f" y="%d">%.2f</text>`, left+rate.high*scale+6, y+12, rate.median)
			y += pitch
			colour = "#afb8c1"
		}
		y += gap
	}
	line(`</svg>`)
	return os.WriteFile(path, []byte(b.String()), 0o644)
}
