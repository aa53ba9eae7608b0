package codec

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const utf8Mark = "\xef\xbb\xbf"

// marks are the byte-order marks. UTF-32's come first: one begins like UTF-16's.
var marks = [...]struct{ mark, charset string }{
	{utf8Mark, "utf-8"},
	{"\xff\xfe\x00\x00", "utf-32le"},
	{"\x00\x00\xfe\xff", "utf-32be"},
	{"\xff\xfe", "utf-16le"},
	{"\xfe\xff", "utf-16be"},
}

// TrimBOM returns body without UTF-8's byte-order mark.
func TrimBOM(body []byte) []byte { return bytes.TrimPrefix(body, []byte(utf8Mark)) }

// toUTF8 converts by the byte-order mark, else by the charset parameter, else
// expects UTF-8. It refuses bytes that it could only replace.
func toUTF8(contentType string, body []byte) ([]byte, error) {
	charset := parameter(contentType, "charset")
	for _, m := range marks {
		if rest, found := bytes.CutPrefix(body, []byte(m.mark)); found {
			charset, body = m.charset, rest
			break
		}
	}
	if isUTF8(charset) {
		return body, checkUTF8(body)
	}
	if strings.EqualFold(charset, "utf-16") && len(body) >= 2 {
		// The standard says big-endian and .NET writes little-endian. A first
		// character in ASCII, as all JSON has, tells which.
		switch {
		case body[0] == 0:
			charset = "utf-16be"
		case body[1] == 0:
			charset = "utf-16le"
		default:
			return nil, errors.New("the body is UTF-16 with no byte-order mark: add one, or name the charset utf-16le or utf-16be")
		}
	}
	enc, err := lookup(charset)
	if err != nil {
		return nil, err
	}
	text, err := enc.NewDecoder().Bytes(body)
	if err != nil || replaced(enc, body, text) {
		return nil, fmt.Errorf("the body is not valid in the charset %.40q", charset)
	}
	return text, nil
}

// replaced reports whether text has a U+FFFD that the sender did not write.
func replaced(enc encoding.Encoding, body, text []byte) bool {
	if !bytes.ContainsRune(text, utf8.RuneError) {
		return false
	}
	back, err := enc.NewEncoder().Bytes(text)
	return err != nil || !bytes.Equal(back, body)
}

func fromUTF8(contentType string, text []byte) ([]byte, error) {
	if !utf8.Valid(text) {
		return nil, errors.New("the text is not valid UTF-8")
	}
	charset := parameter(contentType, "charset")
	if isUTF8(charset) {
		return text, nil
	}
	enc, err := lookup(charset)
	if err != nil {
		return nil, err
	}
	body, err := enc.NewEncoder().Bytes(text)
	if err != nil {
		return nil, fmt.Errorf("the charset %.40q lacks some of the text's characters: use utf-8", charset)
	}
	return body, nil
}

func isUTF8(charset string) bool {
	return charset == "" || strings.EqualFold(charset, "utf-8") || strings.EqualFold(charset, "utf8") || strings.EqualFold(charset, "binary")
}

func checkUTF8(body []byte) error {
	if utf8.Valid(body) {
		return nil
	}
	for at := 0; ; {
		r, size := utf8.DecodeRune(body[at:])
		if r == utf8.RuneError && size == 1 {
			return fmt.Errorf("byte %d of the body, %#x, is not UTF-8: "+
				"send UTF-8, or name the charset in the content type, as in \"; charset=windows-1252\"", at, body[at])
		}
		at += size
	}
}

func lookup(charset string) (encoding.Encoding, error) {
	switch strings.ToLower(charset) {
	case "latin-1", "latin_1": // Python's spelling
		return charmap.ISO8859_1, nil
	case "utf-16le", "utf-16-le", "utf16le":
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), nil
	case "utf-16be", "utf-16-be":
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), nil
	case "utf-32le":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), nil
	case "utf-32be":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), nil
	case "utf-32":
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM), nil
	}
	if enc, _ := ianaindex.IANA.Encoding(charset); enc != nil {
		return enc, nil
	}
	// The web's list adds common aliases, such as cp1252.
	if enc, _ := htmlindex.Get(charset); enc != nil && enc != encoding.Replacement {
		return enc, nil
	}
	return nil, fmt.Errorf("the charset %.40q is unknown: use utf-8, utf-16, iso-8859-1, windows-1252 or another IANA name", charset)
}
