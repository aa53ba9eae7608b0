package main

import (
	"bytes"
	"fmt"
	"html"
)

// chart draws a bar for each client's median rate, and a line over its range.
// Each workload has its own scale.
func (r *report) chart() []byte {
	const width, left, span, row = 760, 210, 450, 22
	var body bytes.Buffer
	y := 34
	for _, w := range r.Workloads {
		var most float64
		for _, c := range w.Clients {
			most = max(most, c.Figures[rate].Max)
		}
		if most == 0 || len(w.Clients) < 2 {
			continue
		}
		y += row + 8
		fmt.Fprintf(&body, `<text x="16" y="%d" font-weight="600">%s</text>`+"\n", y, html.EscapeString(w.Title))
		for i, c := range w.Clients {
			y += row
			f, colour := c.Figures[rate], "#9aa5b1"
			if i == 0 {
				colour = "#0f8a78"
			}
			x := func(value float64) float64 { return left + span*value/most }
			fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text>`, left-8, y, html.EscapeString(c.Name))
			fmt.Fprintf(&body, `<rect x="%d" y="%d" width="%.1f" height="15" rx="2" fill="%s"/>`, left, y-12, x(f.Median)-left, colour)
			fmt.Fprintf(&body, `<path d="M%.1f %.1fH%.1f" stroke="#1f2933"/>`, x(f.Min), float64(y)-4.5, x(f.Max))
			fmt.Fprintf(&body, `<text x="%.1f" y="%d">%s</text>`+"\n", x(f.Max)+6, y, number(f.Median))
		}
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" font-family="sans-serif" font-size="13" fill="#1f2933">
<rect width="%[1]d" height="%[2]d" fill="#fff"/>
<text x="16" y="24" font-size="16" font-weight="600">Messages a second</text>
<text x="16" y="42" font-size="11" fill="#616e7c">%[3]s</text>
%[4]s</svg>
`, width, y+18, html.EscapeString(r.method()), body.Bytes())
}
