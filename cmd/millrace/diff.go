package main

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	diffRows    = 200
	diffWidth   = 160
	diffContext = 2

	maxComparisons = 4 << 20 // beyond it, all between the first and the last change shows as changed
)

// diff returns the lines that differ, marked with - and +, among a few that do not.
// JSON is compared indented, as a body is often one long line.
func diff(before, after string) (rows []string) {
	if a, b := indented(before), indented(after); a != "" && b != "" && a != b {
		before, after = a, b
	}
	all := compareLines(strings.Split(before, "\n"), strings.Split(after, "\n"))
	isChange := func(row diffRow) bool { return row.mark != ' ' }
	skipped, more := false, 0
	for i, row := range all {
		switch near := slices.ContainsFunc(all[max(i-diffContext, 0):min(i+diffContext+1, len(all))], isChange); {
		case len(rows) >= diffRows && isChange(row):
			more++
		case len(rows) >= diffRows:
		case near:
			rows, skipped = append(rows, string(row.mark)+" "+clip(fromChange(all, i), diffWidth)), false
		case !skipped:
			rows, skipped = append(rows, "  …"), true
		}
	}
	if more > 0 {
		rows = append(rows, "and "+count(more, "more changed line"))
	}
	return rows
}

// indented is "" unless text is JSON, and not so deep that indenting would blow it up.
func indented(text string) string {
	const deepest = 100
	depth := 0
	for _, c := range []byte(text) { // brackets in strings only make it a rougher guess
		switch c {
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		if depth > deepest {
			return ""
		}
	}
	var b bytes.Buffer
	if json.Indent(&b, []byte(strings.TrimSpace(text)), "", "  ") != nil {
		return ""
	}
	return b.String()
}

type diffRow struct {
	mark byte
	text string
}

// fromChange returns row i, without the long start that it shares with the line that it replaces or is replaced by.
func fromChange(rows []diffRow, i int) string {
	text, other := rows[i].text, ""
	if rows[i].mark == '-' && i+1 < len(rows) && rows[i+1].mark == '+' {
		other = rows[i+1].text
	} else if rows[i].mark == '+' && i > 0 && rows[i-1].mark == '-' {
		other = rows[i-1].text
	}
	same := 0
	for same < min(len(text), len(other)) && text[same] == other[same] {
		same++
	}
	if same < diffWidth/2 {
		return text
	}
	start := same - diffWidth/4
	for start > 0 && !utf8.RuneStart(text[start]) {
		start--
	}
	return "…" + text[start:]
}

// compareLines finds a longest common subsequence.
func compareLines(a, b []string) (rows []diffRow) {
	add := func(mark byte, lines ...string) {
		for _, line := range lines {
			rows = append(rows, diffRow{mark, line})
		}
	}
	for len(a) > 0 && len(b) > 0 && a[0] == b[0] {
		add(' ', a[0])
		a, b = a[1:], b[1:]
	}
	same := 0
	for same < min(len(a), len(b)) && a[len(a)-1-same] == b[len(b)-1-same] {
		same++
	}
	tail := a[len(a)-same:]
	a, b = a[:len(a)-same], b[:len(b)-same]

	i, j := 0, 0
	if width := len(b) + 1; len(a) <= maxComparisons/width {
		common := make([]int32, (len(a)+1)*width) // how many lines a[i:] and b[j:] share
		for i := len(a) - 1; i >= 0; i-- {
			for j := len(b) - 1; j >= 0; j-- {
				if common[i*width+j] = max(common[(i+1)*width+j], common[i*width+j+1]); a[i] == b[j] {
					common[i*width+j] = common[(i+1)*width+j+1] + 1
				}
			}
		}
		for i < len(a) && j < len(b) {
			switch {
			case a[i] == b[j]:
				add(' ', a[i])
				i, j = i+1, j+1
			case common[(i+1)*width+j] >= common[i*width+j+1]:
				add('-', a[i])
				i++
			default:
				add('+', b[j])
				j++
			}
		}
	}
	add('-', a[i:]...)
	add('+', b[j:]...)
	add(' ', tail...)
	return rows
}
