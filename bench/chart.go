package main

import (
	"bytes"
	"fmt"
	"os"
)

// The chart's layout, in pixels.
const (
	margin, labelWidth    = 16, 90
	columnWidth, barSpace = 165, 115
	barHeight, rowGap     = 14, 14
)

// charted are the libraries that the chart shows.
var charted = []struct{ library, title, colour string }{
	{batched, "session, with Batch", "#0969da"},
	{peer, "scs", "#6e7781"},
	{peerIdle, "scs, with an idle timeout", "#c4cad1"},
}

// drawChart writes an SVG file with a group of bars for each store and kind of traffic.
// Each group has a scale of its own, on which its fastest library fills the column.
func (rs results) drawChart(path string) error {
	var body bytes.Buffer
	text := func(x, y int, style, s string) {
		fmt.Fprintf(&body, "<text x=\"%d\" y=\"%d\"%s>%s</text>\n", x, y+11, style, s)
	}
	bar := func(x, y, width int, colour string) {
		fmt.Fprintf(&body, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=%q/>\n", x, y, width, barHeight-2, colour)
	}
	column := func(i int) int { return margin + labelWidth + i*columnWidth }
	const bold, small = ` font-weight="bold"`, ` font-size="12"`

	text(margin, margin, "", "Speed for users who pause between clicks, with scs as 1. Longer is better.")
	y := margin + 26
	for i, c := range charted {
		bar(column(i), y, barHeight, c.colour)
		text(column(i)+barHeight+5, y, small, c.title)
	}
	y += 32
	for i, store := range allStores {
		text(column(i), y, bold, store)
	}
	y += 24
	for _, r := range trafficRows {
		text(margin, y+barHeight, "", r.title)
		for i, store := range allStores {
			fastest := 0.0
			for _, c := range charted {
				fastest = max(fastest, rs.over(r.on(store), c.library, peer))
			}
			if fastest == 0 {
				return fmt.Errorf("the chart needs %s, which did not run", r.on(store))
			}
			for j, c := range charted {
				speed := rs.over(r.on(store), c.library, peer)
				width := max(1, int(speed/fastest*barSpace))
				bar(column(i), y+j*barHeight, width, c.colour)
				text(column(i)+width+5, y+j*barHeight, small, rounded(speed))
			}
		}
		y += len(charted)*barHeight + rowGap
	}
	const page = `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="14">
<rect width="100%%" height="100%%" fill="white"/>
%s</svg>
`
	return os.WriteFile(path, fmt.Appendf(nil, page, column(len(allStores)), y, &body), 0o644)
}
