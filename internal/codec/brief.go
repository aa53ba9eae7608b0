package codec

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

const maxErrorText = 200

// brief is a decoder's error, which may quote any amount of the body, cut short
// and with its control characters escaped.
type brief struct{ error }

func (e brief) Unwrap() error { return e.error }

func (e brief) Error() string {
	var b strings.Builder
	for _, r := range e.error.Error() {
		switch {
		case b.Len() >= maxErrorText:
			return b.String() + "..."
		case r != utf8.RuneError && strconv.IsPrint(r):
			b.WriteRune(r)
		default:
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}
