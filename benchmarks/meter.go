package main

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"
)

// metric names a figure, with its unit.
type metric string

const (
	rate   metric = "messages_per_s"
	p50    metric = "p50_ms"
	p99    metric = "p99_ms"
	cpu    metric = "cpu_us_per_message"
	allocs metric = "allocs_per_message"
)

var metrics = []metric{rate, p50, p99, cpu, allocs}

func (m metric) label() string {
	return map[metric]string{rate: "msg/s", p50: "p50 ms", p99: "p99 ms", cpu: "CPU µs/msg", allocs: "allocs/msg"}[m]
}

// sample is what one run measured.
type sample map[metric]float64

func (s sample) String() string {
	var parts []string
	for _, m := range metrics {
		if value, ok := s[m]; ok {
			parts = append(parts, fmt.Sprint(number(value), " ", m.label()))
		}
	}
	return strings.Join(parts, ", ")
}

func (s sample) withLatencies(times []time.Duration) sample {
	slices.Sort(times)
	s[p50], s[p99] = times[len(times)/2].Seconds()*1000, times[len(times)*99/100].Seconds()*1000
	return s
}

// reading is the clock, and what this process has used so far.
type reading struct {
	at     time.Time
	cpu    time.Duration
	allocs uint64
}

func read() reading {
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	return reading{at: time.Now(), cpu: processCPU(), allocs: memory.Mallocs}
}

// since is the cost of n messages between the two readings.
func (end reading) since(start reading, n int) sample {
	return sample{
		rate:   float64(n) / end.at.Sub(start.at).Seconds(),
		cpu:    float64((end.cpu - start.cpu).Microseconds()) / float64(n),
		allocs: float64(end.allocs-start.allocs) / float64(n),
	}
}
