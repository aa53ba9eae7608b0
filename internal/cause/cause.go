// Package cause tells which failures have one cause. Everything in it is a pure
// function of one failure, so that a cause printed by one process chooses the
// same dead letters in another.
//
// An error's text loses its stack frames (site.go) and is cut into tokens
// (token.go). Rules then keep each token or put # in its place, by its shape
// (shape.go) or by its neighbours (rules.go, codes.go, names.go, enclosed.go,
// fields.go), with the help of a small vocabulary (words.txt). Last, lists and
// repeats are shortened to one item (repeat.go).
package cause

import (
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/millrace-go/millrace"
)

const (
	// maxText is how much of an error or a stack is read.
	maxText = 64 << 10

	// An error of minClipped bytes or more that ends in "..." was cut when it was
	// parked. How much of its pattern survived depends on how long its values were,
	// so only maxClipped bytes of the pattern count.
	minClipped = 4000
	maxClipped = 1500

	// A pattern that is too long to show keeps its end, where wrapped errors differ.
	maxShown  = 300
	shownTail = 100
)

// Cause is what the failures of one group share.
type Cause struct {
	ID      string // ten hexadecimal digits
	Pattern string // the error with # for each value, in at most 300 bytes
	Site    string // where it panicked, if it did
}

// Of returns the cause of f.
func Of(f millrace.Failure) Cause {
	full, site := Pattern(f.Error), siteOf(f.Error, f.Stack)
	key := make([]byte, 0, 512)
	for _, part := range [...]string{string(f.Reason), string(f.Category), f.Handler, site, sortClauses(foldPlurals(full))} {
		key = append(append(strconv.AppendInt(key, int64(len(part)), 10), ' '), part...)
	}
	sum := sha256.Sum256(key)
	return Cause{ID: hex.EncodeToString(sum[:5]), Pattern: shorten(full), Site: shorten(site)}
}

// Pattern is the whole of an error's text, on one line, with # for each value.
func Pattern(text string) string {
	clipped := len(text) > maxText || len(text) >= minClipped && strings.HasSuffix(text, "...")
	text = strings.ToValidUTF8(text[:min(len(text), maxText)], "?")
	if clipped {
		text = withoutLastItem(text)
	}
	full := render(mask(tokenize(withoutFrames(text), 0), 0))
	if clipped {
		full = strings.ToValidUTF8(full[:min(len(full), maxClipped)], "")
	}
	return full
}

// withoutLastItem drops the item or word that a cut left incomplete.
func withoutLastItem(text string) string {
	for _, separator := range [...]string{"\n", "; ", ", ", " "} {
		if i := strings.LastIndex(text, separator); i > len(text)*3/4 {
			return text[:i]
		}
	}
	return text
}

func shorten(text string) string {
	if len(text) <= maxShown {
		return text
	}
	return strings.ToValidUTF8(text[:maxShown-shownTail-len("…")]+"…"+text[len(text)-shownTail:], "")
}

// Matches reports whether an error has a pattern that someone copied from a list
// of groups: today's or the first release's, whole, in part or shortened with an
// ellipsis, in any letter case.
func Matches(pasted, errorText string) bool {
	parts := strings.FieldsFunc(gaps.Replace(strings.ToLower(pasted)), func(r rune) bool { return r == '\n' })
	hasAll := func(pattern string, fold func(string) string) (found bool) {
		pattern = fold(strings.ToLower(pattern))
		for _, part := range parts {
			if part = strings.TrimSpace(part); part != "" {
				if found = containsWhole(pattern, fold(part)); !found {
					return false
				}
			}
		}
		return found
	}
	same := func(text string) string { return text }
	today := Pattern(errorText)
	return hasAll(today, same) || hasAll(today, foldPlurals) || hasAll(releasedPattern(errorText), same)
}

// gaps are where a pasted pattern was shortened, or has a line end as the command
// spells it.
var gaps = strings.NewReplacer("…", "\n", "...", "\n", "; ", "\n", `\n`, "\n", `\r`, "\n", `\t`, "\n")

// containsWhole does not find "exit status 1" in "exit status 137".
func containsWhole(text, part string) bool {
	for {
		_, after, found := strings.Cut(text, part)
		if !found || after == "" || !isDigit(after[0]) || !isDigit(part[len(part)-1]) {
			return found
		}
		text = after
	}
}
