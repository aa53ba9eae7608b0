package deadletter

import "github.com/millrace-go/millrace/internal/codec"

// Text returns the body as UTF-8, and the form in which it is stored, such as "gzip, JSON". It undoes
// gzip, deflate and zstd up to 16 MiB, converts charsets, and gives msgpack as JSON. If the
// body is no text, form says what it is, such as "binary".
func (l Letter) Text() (text string, form string, ok bool) {
	if l.BodyOmitted > 0 || l.Message == nil {
		return "", "not loaded", false
	}
	view, err := codec.ViewOf(l.Message)
	if err != nil {
		return "", err.Error(), false
	}
	return string(view.Text), view.Form(), true
}
