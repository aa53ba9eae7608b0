package main

import (
	"fmt"
	"io"
	"math"
	"runtime"
	"strconv"
	"strings"
	"text/tabwriter"
)

type report struct {
	Settings  options  `json:"settings"`
	Broker    string   `json:"rabbitmq"`
	Database  string   `json:"database,omitempty"`
	Go        string   `json:"go"`
	Cores     int      `json:"cores"`
	Workloads []result `json:"workloads"`
}

type result struct {
	Name    string         `json:"name"`
	Title   string         `json:"title"`
	Clients []clientResult `json:"clients"`
	Targets []targetResult `json:"targets"`
}

type clientResult struct {
	Name    string            `json:"name"`
	Figures map[metric]figure `json:"figures"`
}

type targetResult struct {
	Metric  metric  `json:"metric"`
	Of      string  `json:"of"`
	Against string  `json:"against,omitempty"`
	Bound   float64 `json:"bound"`
	Got     figure  `json:"got"`
	Met     bool    `json:"met"`
}

// figure sums up the rounds.
type figure struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

func (f figure) String() string {
	return fmt.Sprintf("%s (%s to %s)", number(f.Median), number(f.Min), number(f.Max))
}

func newReport(o options, broker string) *report {
	return &report{Settings: o, Broker: broker, Go: runtime.Version(), Cores: runtime.NumCPU()}
}

func (r *report) method() string {
	s := r.Settings
	return fmt.Sprintf("RabbitMQ %s, %s, %d cores; %d-byte bodies, %d workers; the median of %d rounds, with the range",
		r.Broker, r.Go, r.Cores, s.Size, s.Workers, s.Rounds)
}

func (r *report) printHead(out io.Writer) {
	_, _ = fmt.Fprintln(out, strings.TrimSpace(r.method()+"\n"+r.Database))
}

func (r result) print(out io.Writer) {
	var text strings.Builder
	for i, c := range r.Clients {
		var head, row string
		for _, m := range metrics {
			if f, ok := c.Figures[m]; ok {
				cell := f.String()
				if m == cpu || m == allocs {
					cell = number(f.Median)
				}
				head, row = head+"\t"+m.label(), row+"\t"+cell
			}
		}
		if i == 0 {
			fmt.Fprintf(&text, "\n%s (%s)\n%s\n", r.Title, r.Name, head)
		}
		fmt.Fprintf(&text, "  %s%s\n", c.Name, row)
	}
	for _, t := range r.Targets {
		what, bound, verdict := t.Of, "at most", "MISSED"
		if t.Against != "" {
			what += " / " + t.Against
		}
		if t.Metric == rate {
			bound = "at least"
		}
		if t.Met {
			verdict = "met"
		}
		fmt.Fprintf(&text, "  > %s, %s: %v; target %s %s: %s\n", what, t.Metric.label(), t.Got, bound, number(t.Bound), verdict)
	}
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	_, _ = io.WriteString(table, text.String()) // a closed terminal is no reason to stop
	_ = table.Flush()
}

// number has three significant digits, and commas.
func number(value float64) string {
	if value < 999.5 {
		return strconv.FormatFloat(value, 'g', 3, 64)
	}
	unit := math.Pow(10, math.Floor(math.Log10(value))-2)
	text := strconv.FormatFloat(math.Round(value/unit)*unit, 'f', 0, 64)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
