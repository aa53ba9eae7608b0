package wire

import (
	"bytes"
	"strings"
	"unicode/utf8"
)

// The content encodings that Millrace reads and writes.
const (
	Gzip    = "gzip"
	Deflate = "deflate"
	Zstd    = "zstd"
)

// HeaderAcceptEncoding on a request names the content encoding that its caller can read.
const HeaderAcceptEncoding = "x-rpc-accept-encoding"

// HeaderCompressed marks a body that Millrace has compressed. Even a handler of bytes gets such a
// body decompressed, since its sender gave it so.
const HeaderCompressed = "millrace-compressed"

// MetadataVerbatim marks a message that the publisher does not compress. It is not sent.
const MetadataVerbatim = "_amqp_verbatim"

// Content returns the content type and the content encoding in md.
func Content(md map[string]string) (contentType, encoding string) {
	return md[metadataContentType], md[metadataContentEncoding]
}

// EncodingNames splits a content encoding into names in lower case, in the order in which they
// were applied. Spring AMQP separates them with a colon or a comma.
func EncodingNames(encoding string) []string {
	names := strings.FieldsFunc(strings.ToLower(encoding), func(r rune) bool { return strings.ContainsRune(",:; \t\"'", r) })
	for i, name := range names {
		names[i] = strings.TrimPrefix(name, "charset=")
	}
	return names
}

// CompressionNamed returns [Gzip], [Deflate], [Zstd] or "" for one of [EncodingNames].
func CompressionNamed(name string) string {
	switch strings.TrimPrefix(strings.TrimPrefix(name, "application/"), "x-") {
	case "gzip", "gz":
		return Gzip
	case "deflate", "zlib":
		return Deflate
	case "zstd", "zstandard":
		return Zstd
	}
	return ""
}

// CompressionOf returns [Gzip], [Zstd] or "", by the first bytes of body.
func CompressionOf(body []byte) string {
	switch {
	case bytes.HasPrefix(body, []byte("\x1f\x8b")):
		return Gzip
	case bytes.HasPrefix(body, []byte("\x28\xb5\x2f\xfd")),
		len(body) >= 4 && body[0]&0xf0 == 0x50 && string(body[1:4]) == "\x2a\x4d\x18": // a skippable frame
		return Zstd
	}
	return ""
}

// mayBeEncoded reports false if body is plainly not compressed as encoding says.
func mayBeEncoded(encoding string, body []byte) bool {
	outermost := ""
	for _, name := range EncodingNames(encoding) {
		if compression := CompressionNamed(name); compression != "" {
			outermost = compression
		}
	}
	switch outermost {
	case "":
		return true
	case Deflate: // which has no magic number
		return !utf8.Valid(body)
	default:
		return CompressionOf(body) == outermost
	}
}

// BodyChanged reports whether md came with a delivery whose body was another.
func BodyChanged(md map[string]string, body []byte) bool {
	_, sum := arrived(md)
	return sum != "" && sum != checksum(body)
}
