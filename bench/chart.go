package main

import (
	"bytes"
	"fmt"
	"os"
	"slices"
)

// charted are the benchmarks that the chart shows, with their titles.
var charted = []struct{ work, title string }{
	{"Read", "Read the user and a value"},
	{"Write", "Change a value"},
	{"LoginWith", "Log in with three values"},
}

// The chart's layout, in pixels.
const (
	chartWidth, margin = 640, 16
	barStart, barSpace = 90, 470
	rowHeight          = 22
)

// drawChart writes an SVG file with a bar for each library's time.
func (rs results) drawChart(path string) error {
	var groups []results
	longest := 0.0
	for _, c := range charted {
		group := slices.DeleteFunc(slices.Clone(rs), func(r *result) bool { return r.work != c.work })
		if len(group) == 0 {
			return fmt.Errorf("the chart needs the benchmark %s; add it to -bench", c.work)
		}
		for _, r := range group {
			longest = max(longest, r.median(timeUnit))
		}
		groups = append(groups, group)
	}

	var body bytes.Buffer
	y := margin
	text := func(x int, weight, s string) {
		fmt.Fprintf(&body, "<text x=\"%d\" y=\"%d\" font-weight=%q>%s</text>\n", x, y+13, weight, s)
	}
	text(margin, "normal", "Time for one request, in process. Shorter is better.")
	for i, group := range groups {
		y += rowHeight * 3 / 2
		text(margin, "bold", charted[i].title)
		for _, r := range group {
			y += rowHeight
			width, colour := int(r.median(timeUnit)/longest*barSpace), "#a8b0b8"
			if r.library == ours {
				colour = "#0969da"
			}
			text(margin, "normal", r.library)
			fmt.Fprintf(&body, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"16\" fill=%q/>\n", barStart, y, width, colour)
			text(barStart+width+6, "normal", fmt.Sprintf("%.1f µs", r.median(timeUnit)/1000))
		}
	}
	const page = `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="14">
<rect width="100%%" height="100%%" fill="white"/>
%s</svg>
`
	return os.WriteFile(path, fmt.Appendf(nil, page, chartWidth, y+rowHeight+margin, &body), 0o644)
}
