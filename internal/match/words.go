// Package match compares what an operator typed or pasted with the parts of a dead
// letter. It forgives what a keyboard, a table or a clipboard does to a text, and
// no more: what a filter chooses may be deleted.
package match

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The values that Millrace and the broker write. A letter may bring any other.
var (
	Reasons = []string{
		"exhausted", "permanent", "malformed", "unmatched", "crash", "consumer_timeout", "delivery_limit", "overflow",
		"discarded", "rejected", "expired", "maxlen", "poisoned", "undelivered", "failed", "skipped", "unknown",
	}
	Categories = []string{"transient", "configuration", "data", "business", "external", "unknown"}
)

var closingQuotes = map[rune]string{'"': `"`, '\'': "'", '`': "`", '“': "”", '‘': "’"}

func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' }

// Bare is text without the spaces and the quotes around it.
func Bare(text string) string {
	text = strings.TrimFunc(text, isPadding)
	first, size := utf8.DecodeRuneInString(text)
	if unicode.IsLetter(first) || unicode.IsDigit(first) {
		return text
	}
	if closing, ok := closingQuotes[first]; ok {
		if inner, closed := strings.CutSuffix(text[size:], closing); closed && !strings.Contains(inner, closing) {
			return strings.TrimFunc(inner, isPadding)
		}
	}
	return text
}

// Word is the same for consumer_timeout, Consumer-Timeout and ConsumerTimeout.
func Word(text string) string {
	return strings.Map(func(r rune) rune {
		if r == '-' || r == '_' || r == ' ' {
			return -1
		}
		return unicode.ToLower(r)
	}, Bare(text))
}

// SameWord reports whether typed is a spelling of a reason or a category.
func SameWord(typed, word string) bool { return typed == word || Word(typed) == Word(word) }

// SameName reports whether typed is a handler's name, in any letter case.
func SameName(typed, name string) bool {
	return typed == name || name != "" && strings.EqualFold(Bare(typed), name)
}

// Nearest returns the word that typed is likely a misspelling or a part of, or "".
func Nearest(typed string, words []string) (nearest string) {
	const longest = 100 // the distance takes the product of the lengths
	typed = Word(typed)
	least := min(2, len(typed)/3) + 1
	for _, word := range words {
		folded := Word(word)
		if len(typed) > longest || len(folded) > longest {
			continue
		}
		d := distance([]rune(typed), []rune(folded))
		if len(typed) >= 3 && strings.HasPrefix(folded, typed) || len(typed) >= 5 && strings.Contains(folded, typed) {
			d = min(d, 1)
		}
		if d < least {
			least, nearest = d, word
		}
	}
	return nearest
}

// distance counts the insertions, deletions, changes and swaps that turn a into b.
func distance(a, b []rune) int {
	var before, last []int
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		before, last, row = last, row, slices.Clone(row)
		row[0] = i + 1
		for j := range b {
			row[j+1] = min(row[j], last[j+1], last[j]) + 1
			if a[i] == b[j] {
				row[j+1] = last[j]
			} else if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], before[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
