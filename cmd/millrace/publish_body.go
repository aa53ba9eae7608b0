package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/wire"
)

// startsAsJSON looks past what comes along with JSON that is pasted: comments, a Markdown fence or a shell's quote.
var startsAsJSON = regexp.MustCompile("^(?:\\s*(?://|/\\*|#|```).*\\n)*[\\s']*[{[]")

// doubtAboutArgument notices a BODY that was meant as a file's name.
func doubtAboutArgument(args []string) string {
	if len(args) == 0 {
		return ""
	}
	path := strings.TrimPrefix(args[0], "@")
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return ""
	}
	return fmt.Sprintf("the body is the text %q: to send what that file holds, use --file %s", args[0], path)
}

// labelBody gives JSON its content type if msg has none, and says what a consumer may trip over.
// It changes and refuses nothing, since a bad body may be sent on purpose.
func labelBody(msg *message.Message) (doubt string) {
	md := msg.Metadata
	given := md[millrace.MetadataContentType]
	saysJSON := strings.Contains(strings.ToLower(given), "json")
	compression := wire.CompressionOf(msg.Payload)
	if md[millrace.MetadataContentEncoding] == "" && compression != "" && (given == "" || saysJSON) {
		return fmt.Sprintf("the body is compressed, and nothing tells a consumer so: add --content-encoding %s", compression)
	}
	body, err := codec.Read(msg)
	if err != nil {
		return err.Error()
	}
	if given != "" && !saysJSON {
		return ""
	}

	plain := message.NewMessage("", body.Data)
	plain.Metadata[millrace.MetadataContentType], plain.Metadata[millrace.MetadataContentEncoding] = given, body.Charset
	view, err := codec.ViewOf(plain)
	text := view.Text
	if err != nil {
		text = body.Data
	}
	meantAsJSON := saysJSON || startsAsJSON.Match(text)
	if view.IsMsgpack() {
		return "the body looks like msgpack: if it is, use --content-type application/msgpack"
	}
	if given == "" && json.Valid(text) {
		md[millrace.MetadataContentType] = codec.JSONType
		if view.Charset() != "" {
			md[millrace.MetadataContentType] += "; charset=" + view.Charset()
		}
	}
	switch err := codec.CheckJSON(text); {
	case meantAsJSON && !utf8.Valid(text):
		return `the body is not UTF-8: save it so, or name its charset, as in --content-type "application/json; charset=windows-1252"`
	case meantAsJSON && err != nil:
		return fmt.Sprintf("the body goes as it is, in one message, but %v", err)
	case !view.IsPlain() && body.Charset == "" && !strings.Contains(given, "charset"):
		return fmt.Sprintf("the body is %s, which many consumers cannot read: save it as plain UTF-8", cmp.Or(strings.ToUpper(view.Charset()), "UTF-8 with a byte-order mark"))
	}
	return ""
}
