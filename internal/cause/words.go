package cause

import (
	_ "embed"
	"iter"
	"strings"
	"sync"
)

// class is the set of roles that a word has. words.txt explains each.
type class uint32

const (
	common class = 1 << iota
	grammar
	failure
	codeKey
	textKey
	nameKey
	valueKey
	dataCode
	replied
	unit
	calendar
	technical
	codePrefix
	idPrefix
	ending
	goPackage
	method
	currency
	particle
	named
	transfer

	// ordinary words are those that are no one's name.
	ordinary = common | grammar | failure | codeKey | textKey | nameKey | valueKey | replied | technical
)

//go:embed words.txt
var wordList string

var vocabulary = sync.OnceValue(func() map[string]class {
	sections := map[string]class{
		"[common]": common, "[grammar]": grammar, "[failure]": failure, "[codeKey]": codeKey, "[textKey]": textKey,
		"[nameKey]": nameKey, "[valueKey]": valueKey, "[dataCode]": dataCode, "[replied]": replied, "[unit]": unit,
		"[calendar]": calendar, "[technical]": technical, "[codePrefix]": codePrefix, "[idPrefix]": idPrefix,
		"[ending]": ending, "[goPackage]": goPackage, "[method]": method, "[currency]": currency, "[particle]": particle,
		"[named]": named, "[transfer]": transfer,
	}
	words := map[string]class{}
	var current class
	for line := range strings.Lines(wordList) {
		line, _, _ = strings.Cut(line, "#")
		for w := range strings.FieldsSeq(line) {
			if c, ok := sections[w]; ok {
				current = c
			} else {
				words[w] |= current
			}
		}
	}
	return words
})

// classOf ignores letter case.
func classOf(w string) class {
	var lower [24]byte
	if len(w) > len(lower) {
		return 0
	}
	for i := range len(w) {
		if lower[i] = w[i]; isUpper(w[i]) {
			lower[i] += 'a' - 'A'
		}
	}
	return vocabulary()[string(lower[:len(w)])]
}

// keyClass is the class of a key's last part: error_code is a code, and zipCode
// and X-Request-Id are values.
func keyClass(key string) class {
	if c := classOf(key); c != 0 {
		return c
	}
	var before, last class
	for part := range parts(key) {
		before, last = last, classOf(part)
	}
	switch {
	case before&dataCode != 0 && last&codeKey != 0:
		return valueKey
	case before&nameKey != 0 && strings.HasSuffix(strings.ToLower(key), "name"):
		return nameKey
	}
	return last & (codeKey | textKey | nameKey | valueKey)
}

// parts cuts an identifier at punctuation and where a capital starts a word.
// Digits stay with the letters before them.
func parts(w string) iter.Seq[string] {
	return func(yield func(string) bool) {
		start := 0
		for i := 0; i <= len(w); i++ {
			gap := i == len(w) || w[i] < 0x80 && !isAlphanumeric(w[i])
			if gap || i > start && isUpper(w[i]) && (!isUpper(w[i-1]) || i+1 < len(w) && isLower(w[i+1])) {
				if i > start && !yield(w[start:i]) {
					return
				}
				if start = i; gap {
					start++
				}
			}
		}
	}
}

// isOrdinary guesses whether w is a word of the language rather than a name.
func isOrdinary(w string) bool {
	if classOf(w)&ordinary != 0 || strings.HasSuffix(w, "n't") || isPlural(w) {
		return true
	}
	for _, suffix := range [...]string{"ed", "ing", "tion", "sion", "ment", "able", "ible", "ity", "ness", "ance", "ally", "ely", "tly"} {
		if len(w) >= len(suffix)+4 && strings.HasSuffix(w, suffix) && isLetters(w) {
			return true
		}
	}
	return false
}

// isPlural knows only the plurals of the vocabulary's words.
func isPlural(w string) bool {
	stem, ok := strings.CutSuffix(w, "s")
	if !ok || len(stem) < 2 {
		return false
	}
	const nouns = ordinary &^ grammar
	return classOf(stem)&nouns != 0 || classOf(strings.TrimSuffix(stem, "e"))&nouns != 0 ||
		strings.HasSuffix(stem, "ie") && classOf(stem[:len(stem)-2]+"y")&nouns != 0
}
