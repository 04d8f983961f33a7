package console

import (
	"math"
	"slices"
	"strings"
)

// Bar returns a horizontal bar that fills a fraction, from 0 to 1, of width columns. It is not
// padded.
func Bar(fraction float64, width int) string {
	fraction = min(max(fraction, 0), 1)
	eighths := int(math.Round(fraction * float64(8*width)))
	partialBlocks := []string{"", "▏", "▎", "▍", "▌", "▋", "▊", "▉"}
	return strings.Repeat("█", eighths/8) + partialBlocks[eighths%8]
}

// Chart returns height lines, the top line first, that show each value as a column. The largest
// value gets the full height.
func Chart(values []float64, height int) []string {
	blocks := []rune(" ▁▂▃▄▅▆▇█") // by eighths
	lines := make([]string, height)
	top := slices.Max(append(values, math.SmallestNonzeroFloat64)) // never 0
	for _, v := range values {
		eighths := int(math.Ceil(v / top * float64(8*height)))
		for i := range lines {
			below := 8 * (height - 1 - i)
			lines[i] += string(blocks[min(max(eighths-below, 0), 8)])
		}
	}
	return lines
}
