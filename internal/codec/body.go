package codec

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/wire"
)

const (
	// DefaultLimit is the size of the largest decompressed body, unless [WithLimit] gives another.
	DefaultLimit = 16 << 20

	maxCompressions = 3 // of one body
)

// Words that producers put in the content encoding of a body that has none.
var plainWords = []string{"identity", "binary", "7bit", "8bit", "none", "null", "raw", "bytes", "plain", "text", "string", "json", "msgpack", "protobuf"}

// Encodings that are known, and not supported.
var unsupported = []string{"br", "brotli", "compress", "x-compress", "lz4", "snappy", "x-snappy-framed", "s2", "bzip2", "xz", "lzma", "zip", "base64", "hex"}

type limitKey struct{}

// WithLimit sets the size of the largest decompressed body, for a message with this context.
func WithLimit(ctx context.Context, limit int) context.Context {
	return context.WithValue(ctx, limitKey{}, limit)
}

// Body is a message's body, decompressed.
type Body struct {
	ContentType string
	Charset     string // that the content encoding names
	Data        []byte
}

// Read undoes the content encoding of msg, which it leaves as it is. A body that has none is not copied.
func Read(msg *message.Message) (Body, error) {
	contentType, encoding := Labels(msg)
	b := Body{ContentType: contentType, Data: msg.Payload}
	if isUTF8(encoding) || len(b.Data) == 0 {
		return b, nil
	}
	limit, given := msg.Context().Value(limitKey{}).(int)
	if !given {
		limit = DefaultLimit
	}
	compressions := 0
	for _, name := range slices.Backward(wire.EncodingNames(encoding)) {
		var err error
		switch compression := wire.CompressionNamed(name); {
		case compression != "":
			if compressions++; compressions > maxCompressions {
				return Body{}, fmt.Errorf("the content encoding %.60q has over %d compressions", encoding, maxCompressions)
			}
			var data []byte
			if data, err = decompress(compression, b.Data, limit); err == nil {
				b.Data = data
			}
		case isUTF8(name), slices.Contains(plainWords, name), isReadable(name):
		case isCharset(name):
			b.Charset = name
		default:
			err = fmt.Errorf("the content encoding %.40q is not supported: use gzip, deflate or zstd", name)
		}
		if err != nil && (errors.Is(err, ErrTooLarge) || !isDecoded(msg, name, b.Data)) {
			return Body{}, err
		}
	}
	return b, nil
}

// isDecoded reports whether data is past the named encoding, in spite of its label: a middleware
// of the user's has decoded it, or the sender never applied it.
func isDecoded(msg *message.Message, name string, data []byte) bool {
	if wire.BodyChanged(msg.Metadata, msg.Payload) {
		return wire.CompressionOf(data) == "" || wire.CompressionNamed(name) == ""
	}
	return !slices.Contains(unsupported, name) && isJSONDocument(TrimBOM(data))
}

func isCharset(name string) bool {
	_, err := lookup(name)
	return err == nil
}

// isReadable is for a content type that was put in the content encoding.
func isReadable(name string) bool {
	_, err := formatOf(name, false)
	return err == nil
}

// isJSONDocument reports whether text is a JSON object or array, which no other format is by chance.
func isJSONDocument(text []byte) bool {
	text = bytes.TrimLeft(text, jsonSpace)
	return len(text) > 0 && (text[0] == '{' || text[0] == '[') && json.Valid(text)
}

// charset returns the charset of the content encoding, if it applies. That of the content type goes
// first. Producers often give their platform's here and send UTF-8, so text that is UTF-8 stays that.
func (b Body) charset() string {
	if b.Charset == "" || parameter(b.ContentType, "charset") != "" {
		return ""
	}
	isControl := func(r rune) bool { return r < ' ' && !strings.ContainsRune(jsonSpace, r) }
	isWide := strings.Contains(b.Charset, "16") || strings.Contains(b.Charset, "32")
	if utf8.Valid(b.Data) && !bytes.ContainsFunc(b.Data, isControl) && (!isWide || json.Valid(b.Data)) {
		return ""
	}
	return b.Charset
}

// label is the content type, with the charset of the content encoding.
func (b Body) label() string {
	if charset := b.charset(); charset != "" {
		return b.ContentType + "; charset=" + charset
	}
	return b.ContentType
}

// JSONText returns the body as UTF-8; see the function [JSONText].
func (b Body) JSONText() ([]byte, error) { return JSONText(b.label(), b.Data) }
