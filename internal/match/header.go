package match

import (
	"iter"
	"strings"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/wire"
)

// Header asks for a header or a property, and perhaps for a text in it.
type Header struct {
	Name, Text string
	HasText    bool
}

// ParseHeader reads NAME, NAME=TEXT, or "NAME: TEXT" as a letter's headers are shown.
func ParseHeader(typed string) Header {
	typed = Bare(typed)
	name, text, hasText := strings.Cut(typed, "=")
	if strings.Contains(name, ":") {
		name, text, hasText = strings.Cut(typed, ":")
	}
	return Header{Name: Bare(name), Text: Bare(text), HasText: hasText}
}

// Headers yields a message's headers and properties, as text.
func Headers(msg *message.Message) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		if msg == nil || msg.UUID != "" && !yield(wire.HeaderUUID, msg.UUID) {
			return
		}
		for name, value := range msg.Metadata {
			if !wire.IsNote(name) && !yield(name, value) {
				return
			}
		}
	}
}

// Values yields what msg has under h's name. A property goes by "correlation-id" as
// well as by its key in the metadata.
func (h Header) Values(msg *message.Message) iter.Seq[string] {
	want := Word(h.Name)
	return func(yield func(string) bool) {
		for name, value := range Headers(msg) {
			word := Word(name)
			if (word == want || wire.IsReserved(name) && word == "amqp"+want) && !yield(value) {
				return
			}
		}
	}
}

// In reports whether msg has the header. The text must be whole words of the value, so
// that tenant=1 does not choose tenant 17; a * at either end lets a word go on there.
func (h Header) In(msg *message.Message) bool {
	text, openStart := strings.CutPrefix(h.Text, "*")
	text, openEnd := strings.CutSuffix(text, "*")
	words := part{text: compact(plain(text)), startsWord: !openStart, endsWord: !openEnd}
	for value := range h.Values(msg) {
		if !h.HasText || value == h.Text || h.Text == "*" || words.in(compact(plain(value))) {
			return true
		}
	}
	return false
}
