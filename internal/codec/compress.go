package codec

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"compress/zlib"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/millrace-go/millrace/internal/wire"
)

const defaultMinBytes = 1024

// Compression is publisher.Compression.
type Compression struct {
	Encoding string
	MinBytes int
}

type compressor interface {
	io.WriteCloser
	Reset(io.Writer)
}

var compressors = map[string]*sync.Pool{
	wire.Gzip:    {New: func() any { return gzip.NewWriter(nil) }},
	wire.Deflate: {New: func() any { return zlib.NewWriter(nil) }},
	wire.Zstd: {New: func() any {
		// It has no goroutine, and the options are in range.
		w, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20))
		return w
	}},
}

// Validate names the field that is wrong.
func (c Compression) Validate() error {
	switch {
	case c.Encoding != "" && compressors[strings.ToLower(c.Encoding)] == nil:
		return fmt.Errorf(`Compression.Encoding is %.40q: use "gzip", "deflate" or "zstd"`, c.Encoding)
	case c.MinBytes < 0:
		return fmt.Errorf("Compression.MinBytes is %d: use a positive number, or 0 for the default", c.MinBytes)
	case c.MinBytes > 0 && c.Encoding == "":
		return fmt.Errorf(`Compression.MinBytes is %d, but its Encoding is empty: use "gzip", "deflate" or "zstd"`, c.MinBytes)
	}
	return nil
}

// Apply returns a compressed copy of body and its content encoding. If body is small, is
// compressed already or would not shrink, it returns body and "".
func (c Compression) Apply(body []byte) (_ []byte, encoding string) {
	encoding = strings.ToLower(c.Encoding)
	pool := compressors[encoding]
	if pool == nil || len(body) < cmp.Or(c.MinBytes, defaultMinBytes) || wire.CompressionOf(body) != "" {
		return body, ""
	}
	w, _ := pool.Get().(compressor)
	defer pool.Put(w)
	var out bytes.Buffer
	if sized, ok := w.(*zstd.Encoder); ok {
		sized.ResetContentSize(&out, int64(len(body))) // some libraries refuse a frame without it
	} else {
		w.Reset(&out)
	}
	_, err := w.Write(body)
	if err = cmp.Or(err, w.Close()); err != nil || out.Len() >= len(body) {
		return body, ""
	}
	return bytes.Clone(out.Bytes()), encoding // without the spare room, which a buffer does not count
}
