package codec

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/millrace-go/millrace/internal/wire"
)

// smallBody is how much output is kept before its whole length is known.
const smallBody = 1 << 20

// ErrTooLarge is the failure of a body that decompresses to more than the limit.
var ErrTooLarge = errors.New("the decompressed body is over the limit")

var errNotCompressed = errors.New("it does not begin as such data does")

// Readers are costly to make. None of them has a goroutine.
var (
	gzipReaders = sync.Pool{New: func() any { return new(gzip.Reader) }}
	zstdReaders = sync.Pool{New: func() any { return newZstdReader(DefaultLimit) }}
)

func newZstdReader(window int) *zstd.Decoder {
	// The options are in range.
	r, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(min(uint64(window), zstd.MaxWindowSize)))
	return r
}

// decompress undoes one compression. Output beyond [smallBody] is first only counted, so a
// body that is over the limit never takes that much memory.
func decompress(compression string, body []byte, limit int) ([]byte, error) {
	var out bytes.Buffer
	var size int64
	err := withReader(compression, body, limit, func(r io.Reader) (err error) {
		r = io.LimitReader(r, min(int64(limit), math.MaxInt64-1)+1)
		if size, err = out.ReadFrom(io.LimitReader(r, smallBody)); err == nil && size == smallBody {
			var more int64
			more, err = io.Copy(io.Discard, r)
			size += more
		}
		return err
	})
	switch {
	case size > int64(limit):
		return nil, fmt.Errorf("%w of %d bytes", ErrTooLarge, limit)
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return nil, fmt.Errorf("the zstd window is over %d bytes, as with --long or --ultra, or %w of %d", max(limit, DefaultLimit), ErrTooLarge, limit)
	case err != nil:
		return nil, fmt.Errorf("the content encoding is %s, but the body cannot be decompressed: %w", compression, err)
	case size == int64(out.Len()):
		return out.Bytes(), nil
	}
	whole := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	err = withReader(compression, body, limit, func(r io.Reader) error {
		_, err := whole.ReadFrom(r)
		return err
	})
	return whole.Bytes(), err
}

// withReader goes by the body's first bytes, since producers confuse gzip and zlib. Only raw
// deflate, which has no header, needs its label.
func withReader(label string, body []byte, limit int, read func(io.Reader) error) (err error) {
	in := bytes.NewReader(body)
	var r io.Reader
	switch found := wire.CompressionOf(body); {
	case found == wire.Gzip:
		own, _ := gzipReaders.Get().(*gzip.Reader)
		defer gzipReaders.Put(own)
		r, err = own, own.Reset(in)
	case found == wire.Zstd && limit > DefaultLimit:
		own := newZstdReader(limit)
		defer own.Close()
		r, err = own, own.Reset(in)
	case found == wire.Zstd:
		own, _ := zstdReaders.Get().(*zstd.Decoder)
		defer zstdReaders.Put(own)
		r, err = own, own.Reset(in)
	case hasZlibHeader(body):
		r, err = zlib.NewReader(in)
	case label == wire.Deflate:
		r = flate.NewReader(in)
	default:
		err = errNotCompressed
	}
	defer in.Reset(nil) // a pooled reader is not to keep the body
	if err == nil {
		err = read(r)
	}
	if err == nil && in.Len() > 0 {
		err = fmt.Errorf("%d bytes follow its end", in.Len())
	}
	return err
}

func hasZlibHeader(body []byte) bool {
	return len(body) >= 2 && body[0]&0x8f == 0x08 && (int(body[0])<<8|int(body[1]))%31 == 0
}

// Unlabelled returns an error if body is compressed. It explains a body that cannot be read.
func Unlabelled(body []byte) error {
	compression := wire.CompressionOf(body)
	if compression == "" && hasZlibHeader(body) {
		if _, err := decompress(wire.Deflate, body, 1024); err == nil || errors.Is(err, ErrTooLarge) {
			compression = wire.Deflate
		}
	}
	if compression == "" {
		return nil
	}
	return fmt.Errorf("the body is compressed with %s, but its content encoding does not say so: have the sender set it to %q", compression, compression)
}
