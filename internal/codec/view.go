package codec

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ThreeDotsLabs/watermill/message"
	"github.com/klauspost/compress/zstd"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/millrace-go/millrace/internal/wire"
)

const rawDeflate = "raw deflate"

// View is a body as text for a person, and the way back.
type View struct {
	Text []byte // UTF-8; msgpack is given as JSON

	compressions []string // the outermost first
	charset      string   // if not UTF-8
	mark         string   // its byte-order mark
	packed       []byte   // the msgpack, if it is that
	contentType  string
	isOpaque     bool // there is no Text
}

// ViewOf reads the body of msg by its labels or, where they are missing or wrong, by its first bytes.
// If it is no text, the error says in a few words what it is, and the View can still encode another.
func ViewOf(msg *message.Message) (View, error) {
	contentType, encoding := Labels(msg)
	v, body := View{contentType: contentType}, Body{ContentType: contentType, Data: msg.Payload}
	names := wire.EncodingNames(encoding)
	saysDeflate := slices.ContainsFunc(names, func(name string) bool { return wire.CompressionNamed(name) == wire.Deflate })
	for len(v.compressions) < maxCompressions {
		compression := wire.CompressionOf(body.Data)
		certain := compression != ""
		switch {
		case certain:
		case hasZlibHeader(body.Data):
			compression = wire.Deflate
		case saysDeflate && len(v.compressions) == 0:
			compression = rawDeflate
		}
		if compression == "" {
			break
		}
		data, err := decompress(wire.Deflate, body.Data, DefaultLimit) // the label matters only for raw deflate
		if errors.Is(err, ErrTooLarge) {
			v.compressions = append(v.compressions, compression)
			return v.opaque(fmt.Sprintf("over %d MiB when decompressed", DefaultLimit>>20))
		} else if err != nil && certain {
			v.compressions = append(v.compressions, compression)
			return v.opaque("damaged")
		} else if err != nil {
			break
		}
		v.compressions, body.Data = append(v.compressions, compression), data
	}
	for _, name := range names {
		if !isUTF8(name) && wire.CompressionNamed(name) == "" && isCharset(name) {
			body.Charset = name
		}
	}
	if !v.readMsgpack(body) && !v.readText(body) {
		return v.opaque("binary")
	}
	return v, nil
}

func (v View) opaque(what string) (View, error) {
	v.Text, v.isOpaque = nil, true
	return v, errors.New(strings.Join(slices.Concat(v.compressions, []string{what}), ", "))
}

func saysMsgpack(contentType string) bool {
	media := mediaOf(contentType)
	return strings.Contains(media, "msgpack") || strings.Contains(media, "messagepack")
}

func (v *View) readMsgpack(b Body) bool {
	if len(b.Data) == 0 {
		return false
	}
	media, first := mediaOf(b.ContentType), b.Data[0]
	// No UTF-8 begins as a map or an array does, and little else is one whole value by chance.
	container := first >= 0x80 && first <= 0x9f || first >= 0xdc && first <= 0xdf && !utf8.Valid(b.Data)
	if !saysMsgpack(media) && (!container || strings.Contains(media, "proto")) {
		return false
	}
	text, _, err := msgpackToJSON(b.Data)
	if err == nil {
		v.Text, v.packed = text, b.Data
	}
	return err == nil
}

func (v *View) readText(b Body) bool {
	data, charset := b.Data, parameter(b.label(), "charset")
	for _, m := range marks {
		if rest, found := bytes.CutPrefix(data, []byte(m.mark)); found {
			data, charset, v.mark = rest, m.charset, m.mark
			break
		}
	}
	if v.mark == "" && (isUTF8(charset) || strings.EqualFold(charset, "utf-16")) {
		charset = unmarkedUTF16(data)
	}
	text, err := toUTF8("; charset="+charset, data)
	if err != nil {
		v.Text, v.mark = b.Data, ""
		return utf8.Valid(b.Data)
	}
	if v.Text = text; !isUTF8(charset) {
		v.charset = strings.ToLower(charset)
	}
	return true
}

// unmarkedUTF16 knows UTF-16 by two first characters in ASCII, as JSON and XML have.
func unmarkedUTF16(data []byte) (charset string) {
	isText := func(c byte) bool { return c >= ' ' && c <= '~' || c == '\r' || c == '\n' }
	switch {
	case len(data) < 4 || len(data)%2 != 0:
	case isText(data[0]) && data[1] == 0 && isText(data[2]) && data[3] == 0:
		return "utf-16le"
	case data[0] == 0 && isText(data[1]) && data[2] == 0 && isText(data[3]):
		return "utf-16be"
	}
	return ""
}

// IsPlain reports whether Text is the body itself.
func (v View) IsPlain() bool {
	return len(v.compressions) == 0 && v.charset == "" && v.mark == "" && v.packed == nil
}

// IsMsgpack reports whether Text was made from msgpack.
func (v View) IsMsgpack() bool { return v.packed != nil }

// Charset is the body's in lower case, or "" for UTF-8.
func (v View) Charset() string { return v.charset }

// Form lists how the body is stored, from the outside in, such as "gzip, JSON".
func (v View) Form() string {
	parts := slices.Clone(v.compressions)
	if v.charset != "" {
		parts = append(parts, strings.ToUpper(v.charset))
	}
	switch {
	case v.packed != nil:
		parts = append(parts, "msgpack")
	case isJSONDocument(v.Text):
		parts = append(parts, "JSON")
	default:
		parts = append(parts, "text")
	}
	return strings.Join(parts, ", ")
}

// Encode returns the body that has text in place of v.Text. The text may be as an editor
// saves it, with a byte-order mark. It must be JSON if the original was, or claimed to be.
// If the original is no text, it takes any bytes.
func (v View) Encode(text []byte) (body []byte, err error) {
	switch {
	case !v.isOpaque:
	case saysMsgpack(v.contentType) && isJSONDocument(TrimBOM(text)):
		v.packed = []byte{msgpcode.Nil} // there are no types to keep
	case wire.CompressionOf(text) != "":
		return text, nil
	case !strings.HasSuffix(mediaOf(v.contentType), "json"):
		return v.compressed(text)
	}
	if body, err = toUTF8("", text); err != nil {
		return nil, errors.New("it is not text: save it as UTF-8")
	}
	if len(v.compressions) > 0 && len(body) > DefaultLimit {
		return nil, fmt.Errorf("it is over %d MiB, the limit for a compressed body", DefaultLimit>>20)
	}
	media := mediaOf(v.contentType)
	saysJSON := strings.HasSuffix(media, "json") && !strings.HasSuffix(media, "ndjson")
	if v.packed != nil || saysJSON || isJSONDocument(v.Text) {
		if err := CheckJSON(body); err != nil {
			return nil, err
		}
	}
	if v.packed != nil {
		body, err = msgpackFromJSON(body, v.packed)
	} else {
		body, err = fromUTF8("; charset="+v.charset, body)
		body = append([]byte(v.mark), body...)
	}
	if err != nil {
		return nil, err
	}
	return v.compressed(body)
}

func (v View) compressed(body []byte) (_ []byte, err error) {
	for _, compression := range slices.Backward(v.compressions) {
		if err == nil {
			body, err = compress(compression, body)
		}
	}
	return body, err
}

// CheckJSON returns an error that names the place, if text is not one JSON value.
func CheckJSON(text []byte) error {
	var syntax *json.SyntaxError
	if !errors.As(json.Unmarshal(text, new(json.RawMessage)), &syntax) {
		return nil
	}
	before := text[:min(max(syntax.Offset-1, 0), int64(len(text)))]
	line := before[bytes.LastIndexByte(before, '\n')+1:]
	return fmt.Errorf("it is not valid JSON: line %d, column %d: %w", bytes.Count(before, []byte("\n"))+1, utf8.RuneCount(line)+1, syntax)
}

// compress is unlike [Compression.Apply] in that it does so even if the body grows.
func compress(compression string, body []byte) ([]byte, error) {
	var out bytes.Buffer
	var w io.WriteCloser
	if pool := compressors[compression]; pool == nil {
		w, _ = flate.NewWriter(&out, flate.DefaultCompression) // the level is in range
	} else {
		pooled, _ := pool.New().(compressor)
		if sized, ok := pooled.(*zstd.Encoder); ok {
			sized.ResetContentSize(&out, int64(len(body)))
		} else {
			pooled.Reset(&out)
		}
		w = pooled
	}
	_, err := w.Write(body)
	err = errors.Join(err, w.Close())
	return out.Bytes(), err
}
