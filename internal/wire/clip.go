package wire

import (
	"fmt"
	"strings"
)

const maxErrorText = 4096

// Clip returns valid UTF-8 of at most limit bytes, marked if it was cut.
func Clip(text string, limit int) string {
	if len(text) > limit {
		mark := "..."[:min(3, limit)]
		text = text[:limit-len(mark)] + mark
	}
	return strings.ToValidUTF8(text, "?")
}

// ErrorText is err's text within bounds. It survives an Error method that
// panics, as one on a nil pointer does.
func ErrorText(err error) (text string) {
	defer func() {
		if recover() != nil {
			text = fmt.Sprintf("%T (its Error method panicked)", err)
		}
	}()
	return Clip(err.Error(), maxErrorText)
}
