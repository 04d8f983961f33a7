package main

import (
	"fmt"
	"html"
	"os"
	"strings"
)

// lane is the rates of the racers on one workload, in Mpps.
type lane struct {
	workload string
	rates    []spread
}

// drawChart writes an SVG bar chart, whose whiskers span the runs.
func drawChart(path string, lanes []lane) error {
	const width, top, left, longest, pitch, gap = 640, 56, 150, 440.0, 20, 14
	fastest := 0.0
	for _, l := range lanes {
		for _, rate := range l.rates {
			fastest = max(fastest, rate.high)
		}
	}
	var b strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	line(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#1f2328">`,
		width, top+len(lanes)*(len(racers)*pitch+gap))
	line(`<rect width="100%%" height="100%%" fill="#fff"/>`)
	line(`<text x="12" y="22" font-weight="bold">Million packets a second, from a capture file</text>`)
	line(`<text x="12" y="40" font-size="11" fill="#59636e">%s. Median and range.</text>`, html.EscapeString(machine()))
	y, scale := top, longest/fastest
	for _, l := range lanes {
		line(`<text x="12" y="%d" font-weight="bold">%s</text>`, y+12, l.workload)
		colour := "#0969da"
		for i, rate := range l.rates {
			line(`<text x="%d" y="%d" text-anchor="end">%s</text>`, left-8, y+12, racers[i].name)
			line(`<rect x="%d" y="%d" width="%.1f" height="16" fill="%s"/>`, left, y, rate.median*scale, colour)
			line(`<path d="M%.1f %dH%.1f" stroke="#1f2328"/>`, left+rate.low*scale, y+8, left+rate.high*scale)
			line(`<text x="%.1f" y="%d">%.2f</text>`, left+rate.high*scale+6, y+12, rate.median)
			y, colour = y+pitch, "#afb8c1"
		}
		y += gap
	}
	line(`</svg>`)
	return os.WriteFile(path, []byte(b.String()), 0o644)
}
