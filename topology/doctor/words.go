package doctor

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// listed quotes the first few names, which makes them harmless in a terminal.
func listed(names []string) string {
	const most = 4
	var shown []string
	for i, name := range names {
		if i == most-1 && len(names) > most {
			shown = append(shown, fmt.Sprintf("%d more", len(names)-i))
			break
		}
		shown = append(shown, fmt.Sprintf("%q", name))
	}
	return joined(shown)
}

func joined(items []string) string {
	if len(items) < 2 {
		return strings.Join(items, "")
	}
	return strings.Join(items[:len(items)-1], ", ") + " and " + items[len(items)-1]
}

func millis(n int64) time.Duration { return time.Duration(min(n, 1<<43)) * time.Millisecond }

func toJSON(value any) string {
	var b strings.Builder
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // plain data
	return strings.TrimSuffix(b.String(), "\n")
}

var plainWord = regexp.MustCompile(`^[\w@/.:+-]+$`)

// command returns a line that a shell splits into exactly these words, and that has no control character.
func command(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		switch {
		case plainWord.MatchString(word):
			quoted[i] = word
		case utf8.ValidString(word) && !strings.ContainsFunc(word, func(r rune) bool { return !unicode.IsGraphic(r) }):
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		default:
			var b strings.Builder
			for _, c := range []byte(word) {
				if c < ' ' || c > '~' || c == '\'' || c == '\\' {
					fmt.Fprintf(&b, `\%03o`, c)
				} else {
					b.WriteByte(c)
				}
			}
			quoted[i] = "$'" + b.String() + "'"
		}
	}
	return strings.Join(quoted, " ")
}

// exactly returns a pattern that matches these names and no other.
func exactly(names ...string) string {
	if len(names) == 1 {
		return "^" + regexp.QuoteMeta(names[0]) + "$"
	}
	prefix := names[0]
	for _, name := range names {
		for !strings.HasPrefix(name, prefix) {
			prefix = prefix[:max(strings.LastIndexByte(prefix, '.'), 0)]
		}
	}
	ends := make([]string, len(names))
	for i, name := range names {
		ends[i] = regexp.QuoteMeta(name[len(prefix):])
	}
	slices.Sort(ends)
	return "^" + regexp.QuoteMeta(prefix) + "(" + strings.Join(ends, "|") + ")$"
}
