package deadletter

import (
	"unicode/utf8"

	"github.com/millrace-go/millrace"
)

// Text returns the body as text, and the form in which it is stored, such as "gzip, JSON".
func (l Letter) Text() (text string, form string, ok bool) {
	body, err := millrace.Body(l.Message)
	if err != nil || !utf8.Valid(body) {
		return "", "binary", false
	}
	return string(body), "text", true
}
