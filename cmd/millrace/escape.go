package main

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// escape makes text safe for a terminal, and one line. What is not graphic, which
// covers C0, C1 and the bidirectional controls, is spelled as in Go.
func escape(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, text[0])
		case unicode.IsGraphic(r):
			b.WriteRune(r)
		default:
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
		text = text[size:]
	}
	return b.String()
}

// escapeJSON does the same for a line of compact JSON, whose value stays as it was.
// encoding/json leaves DEL, C1 and the bidirectional controls raw.
func escapeJSON(line []byte) []byte {
	out := make([]byte, 0, len(line)+1)
	for _, r := range string(line) {
		if unicode.IsGraphic(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// lineWriter hands on whole lines, without their ends, however they were written.
type lineWriter struct {
	use     func(line []byte) error
	pending []byte
}

func (w *lineWriter) Write(p []byte) (int, error) {
	for part := range bytes.Lines(p) {
		w.pending = append(w.pending, part...)
		if line, whole := bytes.CutSuffix(w.pending, []byte("\n")); whole {
			w.pending = w.pending[:0]
			if err := w.use(line); err != nil {
				return 0, err
			}
		}
	}
	return len(p), nil
}

// clip shortens text to n characters.
func clip(text string, n int) string {
	for i := range text {
		if n--; n < 0 {
			return text[:i] + "…"
		}
	}
	return text
}
