package console

import (
	"math"
	"slices"
	"strings"
)

// Bar draws a part, from 0 to 1, of a width.
func Bar(part float64, width int) string {
	eighths := int(math.Round(min(max(part, 0), 1) * float64(8*width)))
	return strings.Repeat("█", eighths/8) + []string{"", "▏", "▎", "▍", "▌", "▋", "▊", "▉"}[eighths%8]
}

// Chart draws values as columns of so many lines, the top line first.
func Chart(values []float64, height int) []string {
	lines, top := make([]string, height), slices.Max(append(values, math.SmallestNonzeroFloat64))
	for _, v := range values {
		eighths := int(math.Ceil(v / top * float64(8*height)))
		for i := range lines {
			lines[i] += string([]rune(" ▁▂▃▄▅▆▇█")[min(max(eighths-8*(height-1-i), 0), 8)])
		}
	}
	return lines
}
