package main

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"slices"
	"time"
)

// runLimit ends a run whose messages do not all arrive.
const runLimit = 10 * time.Minute

// workload is one job that several clients do. The first is Millrace.
type workload struct {
	name, title string
	clients     []client
	targets     []target
	database    bool // it needs one
}

type client struct {
	name string
	run  trial
}

// trial is one run. It fails unless every message arrived.
type trial func(context.Context) (sample, error)

// target bounds a client's metric: its ratio to another's, or with no other its
// own value. A rate must reach the bound, and any other metric stay within it.
type target struct {
	metric      metric
	of, against string
	bound       float64
}

// compare interleaves the clients, and begins each round with the next one, so
// that all meet the same noise.
func (b *bench) compare(ctx context.Context, w workload, progress io.Writer) (result, error) {
	samples := map[string][]sample{}
	for round := range b.Rounds {
		for i := range w.clients {
			c := w.clients[(i+round)%len(w.clients)]
			runtime.GC()
			ctx, cancel := context.WithTimeout(ctx, runLimit)
			s, err := c.run(ctx)
			cancel()
			if err != nil {
				return result{}, fmt.Errorf("%s: %w", c.name, err)
			}
			samples[c.name] = append(samples[c.name], s)
			_, _ = fmt.Fprintf(progress, "  %s %d/%d, %s: %s\n", w.name, round+1, b.Rounds, c.name, s)
		}
	}
	return summarize(w, samples), nil
}

func summarize(w workload, samples map[string][]sample) result {
	r := result{Name: w.name, Title: w.title}
	for _, c := range w.clients {
		figures := map[metric]figure{}
		for m := range samples[c.name][0] {
			figures[m] = figureOf(samples[c.name], func(_ int, s sample) float64 { return s[m] })
		}
		r.Clients = append(r.Clients, clientResult{Name: c.name, Figures: figures})
	}
	for _, t := range w.targets {
		got := figureOf(samples[t.of], func(round int, s sample) float64 {
			if t.against == "" {
				return s[t.metric]
			}
			return s[t.metric] / samples[t.against][round][t.metric]
		})
		met := got.Median <= t.bound
		if t.metric == rate {
			met = got.Median >= t.bound
		}
		r.Targets = append(r.Targets, targetResult{Metric: t.metric, Of: t.of, Against: t.against, Bound: t.bound, Got: got, Met: met})
	}
	return r
}

func figureOf(samples []sample, value func(round int, s sample) float64) figure {
	values := make([]float64, len(samples))
	for round, s := range samples {
		values[round] = value(round, s)
	}
	slices.Sort(values)
	n := len(values)
	return figure{Median: (values[(n-1)/2] + values[n/2]) / 2, Min: values[0], Max: values[n-1]}
}
