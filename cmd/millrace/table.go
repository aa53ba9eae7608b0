package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// table streams rows in columns. The first rows decide the widths.
type table struct {
	print   func(format string, args ...any) error
	widths  []int
	held    [][]string
	started bool
}

const (
	heldRows  = 200
	maxColumn = 48 // a longer cell shifts only its own row
)

func (c *console) table(heads ...string) *table {
	t := &table{print: c.printf, widths: make([]int, len(heads))}
	t.hold(heads)
	return t
}

// noteTable is a table on standard error.
func (c *console) noteTable(heads ...string) *table {
	t := c.table(heads...)
	t.print = func(format string, args ...any) error { c.notef("  "+format, args...); return nil }
	return t
}

func (t *table) hold(row []string) {
	for i, cell := range row {
		row[i] = cmp.Or(escape(cell), "-")
		if !t.started {
			t.widths[i] = max(t.widths[i], min(utf8.RuneCountInString(row[i]), maxColumn))
		}
	}
	t.held = append(t.held, row)
}

func (t *table) add(row ...string) error {
	if t.hold(row); t.started || len(t.held) > heldRows {
		return t.flush()
	}
	return nil
}

// flush prints the rows so far. A table without any prints nothing.
func (t *table) flush() (err error) {
	if !t.started && len(t.held) == 1 {
		return nil
	}
	for _, row := range t.held {
		var line strings.Builder
		for i, cell := range row {
			fmt.Fprintf(&line, "%-*s  ", t.widths[i], cell)
		}
		err = t.print("%s", strings.TrimRight(line.String(), " "))
	}
	t.held, t.started = nil, true
	return err
}

// stamp is a time as --since and --until take it.
func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

// count is such as "1 dead letter" or "2 dead letters".
func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

func letters(n int) string { return count(n, "dead letter") }
