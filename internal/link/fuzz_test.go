package link

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	amqp "github.com/rabbitmq/amqp091-go"
)

func long(content []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(content))), content...)
}

func frameOf(kind byte, payload ...[]byte) []byte {
	return slices.Concat([]byte{kind, 0, 0}, long(slices.Concat(payload...)), []byte{0xce})
}

func propertiesWith(table []byte) []byte {
	return frameOf(typeProperties, make([]byte, 12), []byte{flagContentType | flagHeaders, 0, 1, 'a'}, long(table))
}

// script is a broker that says its piece and listens to nothing.
type script struct{ io.Reader }

func (script) Write(p []byte) (int, error) { return len(p), nil }
func (script) Close() error                { return nil }

// libraryReads has amqp091-go read table as the properties in connection.start.
func libraryReads(table []byte) bool {
	start := frameOf(typeMethod, []byte{0, 10, 0, 10, 0, 9}, long(table), long(nil), long(nil))
	_, err := amqp.Open(script{bytes.NewReader(start)}, amqp.Config{})
	return errors.Is(err, amqp.ErrSASL)
}

const someHeaders = "\x01aL12345678\x01bA\x00\x00\x00\x03t\x01V\x01cF\x00\x00\x00\x08\x01kD12345\x01dS\x00\x00\x00\x01s"

func FuzzMend(f *testing.F) {
	f.Add([]byte(someHeaders))
	f.Add([]byte("\x01aA\x00\x00\x00\x01?\x01b?"))
	deep := []byte("V")
	for range 34 {
		deep = append([]byte("A"), long(deep)...)
	}
	f.Add(append([]byte("\x01k"), deep...))
	f.Fuzz(func(t *testing.T, table []byte) {
		mended := mend(nil, propertiesWith(table[:min(len(table), leastFrameMax-100)]))
		start, end, found := findHeaders(mended)
		if !found || !bytes.Equal(mended, propertiesWith(mended[start:end])) {
			t.Fatalf("a broken frame: %q", mended)
		}
		if !libraryReads(mended[start:end]) || !bytes.Equal(mend(nil, mended), mended) {
			t.Fatalf("not mended: %q", mended[start:end])
		}
	})
}

// FuzzFrames checks that what is passed on does not depend on how it arrives.
func FuzzFrames(f *testing.F) {
	tune := frameOf(typeMethod, []byte{0, 10, 0, methodTune, 0, 0, 0, 2, 0, 0, 0, 60})
	f.Add(slices.Concat(frameOf(typeMethod, []byte("start")), tune, propertiesWith([]byte(someHeaders)), frameOf(3, []byte("body"))))
	f.Add([]byte("HTTP/1.1 400 Bad Request"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		whole, _ := io.ReadAll(newFrames(bufio.NewReader(bytes.NewReader(stream)), new(tuner)))
		trickle := bufio.NewReader(iotest.OneByteReader(bytes.NewReader(stream)))
		if got, _ := io.ReadAll(iotest.OneByteReader(newFrames(trickle, new(tuner)))); !bytes.Equal(got, whole) {
			t.Fatalf("got %q, want %q", got, whole)
		}
	})
}
