package ui

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// maxField bounds any one text on a page, whoever sent it.
const maxField = 8 << 10

// line is for a text that takes one line.
func line(value any) string { return visible(cut(fmt.Sprint(value), maxField), "") }

// lines is for a text whose tabs and line ends are its layout.
func lines(text string) string { return visible(cut(text, maxText+len("…")), "\n\t") }

// visible spells out what a browser would hide or obey: controls, characters that
// have no width or change the direction, and bytes that are not UTF-8. The result
// is plain text, which the templates escape.
func visible(text, keep string) string {
	var out strings.Builder
	for len(text) > 0 {
		c, size := utf8.DecodeRuneInString(text)
		switch {
		case c == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, "‹0x%02X›", text[0])
		case unicode.In(c, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp, unicode.Other_Default_Ignorable_Code_Point) && !strings.ContainsRune(keep, c):
			fmt.Fprintf(&out, "‹%U›", c)
		default:
			out.WriteRune(c)
		}
		text = text[size:]
	}
	return out.String()
}

// cut ends text between characters. Bytes that are not UTF-8 stay, to be shown.
func cut(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	for back := 1; back < utf8.UTFMax && !utf8.RuneStart(text[limit]); back++ {
		limit--
	}
	return text[:limit] + "…"
}

func number(n int) string {
	text := strconv.Itoa(n)
	for i := len(text) - 3; i > 0 && text[i-1] != '-'; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

func utc(t time.Time) string { return t.UTC().Format(timeLayout) + " UTC" }

func ago(t time.Time) string {
	age := time.Since(t)
	if age < -time.Minute {
		return utc(t)
	}
	return span(int64(max(age, 0)/time.Second)) + " ago"
}

// sentence makes one of an error's text.
func sentence(text string) string {
	text = strings.TrimPrefix(text, "deadletter: ")
	// A first word with more than letters is a name, whose case matters.
	if word, _, _ := strings.Cut(text, " "); word != "" && strings.Trim(word, "abcdefghijklmnopqrstuvwxyz") == "" {
		text = strings.ToUpper(text[:1]) + text[1:]
	}
	if !strings.HasSuffix(text, ".") && !strings.HasSuffix(text, "?") {
		text += "."
	}
	return text
}
