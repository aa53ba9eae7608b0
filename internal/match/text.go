package match

import (
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/millrace-go/millrace/internal/cause"
)

// Error reports whether typed is a part of an error, or of its pattern.
func Error(typed, text string) bool {
	if isOtherNumber(typed, text) {
		return false
	}
	if strings.Contains(strings.ToLower(text), strings.ToLower(typed)) {
		return true
	}
	// Quotes around one word may be the error's own, and tell "id" from "invalid".
	if bare := Bare(typed); bare != strings.TrimFunc(typed, isPadding) && (strings.ContainsAny(bare, " #") || strings.EqualFold(bare, text)) {
		typed = " " + bare + " "
	}
	part := partOf(typed)
	pasted := part.text
	whole, clipped := unclip(pasted)
	if clipped {
		part.text, part.endsWord = whole, false
	}
	flat := plain(text)
	if part.text = plain(part.text); part.in(flat) {
		return true
	}
	// Patterns are slow to make. One without these marks is a part of its error, and all keep its words.
	if !strings.ContainsAny(pasted, "#;…:,{[") || !strings.Contains(flat, stem(part.text)) {
		return false
	}
	return cause.Matches(pasted, text) || strings.Contains(pasted, `\`) && cause.Matches(unescape(pasted), text) ||
		clipped && part.in(plain(cause.Pattern(text))) // it may have been cut inside a code
}

// stem is the longest word of a text, without what a plural could change.
func stem(text string) (longest string) {
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return r < 'a' || r > 'z' }) {
		if len(word) > len(longest) {
			longest = word
		}
	}
	return longest[:max(len(longest)-len("ies"), 0)]
}

// WholeError reports whether typed is all of an error or of its pattern, or all that
// a table had room for.
func WholeError(typed, text string) bool {
	if !Error(" "+typed+" ", text) { // "status 1" is not all of "status 137"
		return false
	}
	// The patterns of one group may differ in their plurals and the order of their clauses.
	const tableWidth = 60
	pasted, clipped := unclip(plain(Bare(typed)))
	return slices.ContainsFunc(cause.Spellings(text), func(whole string) bool {
		whole = plain(whole)
		return strings.Count(whole, " ") == strings.Count(pasted, " ") || clipped && (strings.HasPrefix(whole, pasted) || len(pasted) >= tableWidth)
	})
}

// Body reports whether typed is a part of a body, however its JSON is spaced and escaped.
func Body(typed, text string) bool {
	if strings.Contains(text, typed) {
		return true
	}
	part := partOf(typed)
	part.text = compact(plain(part.text))
	return part.in(compact(plain(text)))
}

// part is a text to look for. A space around it may be padding, or may tell "order 1 "
// from "order 17", so it stands for the edge of a word.
type part struct {
	text                 string
	startsWord, endsWord bool
}

func partOf(typed string) part {
	return part{
		text:       strings.TrimFunc(typed, isPadding),
		startsWord: strings.TrimLeftFunc(typed, isPadding) != typed,
		endsWord:   strings.TrimRightFunc(typed, isPadding) != typed,
	}
}

func (p part) in(text string) bool {
	first, _ := utf8.DecodeRuneInString(p.text)
	last, _ := utf8.DecodeLastRuneInString(p.text)
	for at := 0; p.text != ""; at++ {
		i := strings.Index(text[at:], p.text)
		if i < 0 {
			break
		}
		at += i
		before, _ := utf8.DecodeLastRuneInString(text[:at])
		after, _ := utf8.DecodeRuneInString(text[at+len(p.text):])
		startsInside := p.startsWord && inWord(before) && inWord(first)
		endsInside := p.endsWord && inWord(last) && inWord(after)
		if !startsInside && !endsInside {
			return true
		}
	}
	return false
}

func inWord(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) || r == '_' || r == '-' }

// unclip takes off the mark that a table puts on a text that it has cut.
func unclip(text string) (_ string, clipped bool) {
	whole := strings.TrimSuffix(strings.TrimSuffix(text, "…"), "...")
	return whole, whole != text && whole != ""
}

// plain is the same for a text, for a terminal's or JSON's escapes of it, and for a
// browser's copy, in which all white space has become single spaces.
func plain(text string) string {
	var b strings.Builder
	b.Grow(len(text))
	for word := range strings.FieldsSeq(strings.ToLower(unescape(text))) {
		if b.Len() > 0 {
			b.WriteByte(' ')
		}
		b.WriteString(word)
	}
	return b.String()
}

// compact drops the spaces beside JSON's punctuation from a plain text.
func compact(text string) string {
	const punctuation = ":,{}[]"
	out := make([]byte, 0, len(text))
	for i := range len(text) {
		if text[i] != ' ' || strings.IndexByte(punctuation, text[i-1]) < 0 && strings.IndexByte(punctuation, text[i+1]) < 0 {
			out = append(out, text[i])
		}
	}
	return string(out)
}

// unescape reads the escapes of Go and JSON. Several backslashes count as one, since
// a text may have been escaped more than once.
func unescape(text string) string {
	if !strings.Contains(text, `\`) {
		return text
	}
	var out []byte
	for {
		before, rest, found := strings.Cut(text, `\`)
		if out = append(out, before...); !found {
			return string(out)
		}
		text = text[len(text)-len(strings.TrimLeft(rest, `\`))-1:]
		if high, ok := utf16Unit(text); ok && utf16.IsSurrogate(high) {
			if low, ok := utf16Unit(text[6:]); ok {
				out, text = utf8.AppendRune(out, utf16.DecodeRune(high, low)), text[12:]
				continue
			}
		}
		switch r, multibyte, tail, err := strconv.UnquoteChar(text, '"'); {
		case strings.HasPrefix(text, `\/`):
			text = text[1:]
		case err != nil:
			out, text = append(out, '\\'), text[1:]
		case multibyte:
			out, text = utf8.AppendRune(out, r), tail
		default:
			out, text = append(out, byte(r)), tail
		}
	}
}

func utf16Unit(text string) (rune, bool) {
	if len(text) < 6 || !strings.HasPrefix(text, `\u`) {
		return 0, false
	}
	unit, err := strconv.ParseUint(text[2:6], 16, 16)
	return rune(unit), err == nil
}
