package link

import (
	"encoding/binary"

	"github.com/millrace-go/millrace/internal/wire"
)

// headerSurplus holds, as they were on the wire, the headers after the last
// that amqp091-go can read.
const headerSurplus = "x-surplus-headers"

// The payload of a properties frame is the class (2 bytes), weight (2), body size
// (8) and flags (2), then the properties whose flag is set, starting with these.
const (
	flagsAt             = frameHeader + 12
	flagContentType     = 0x80
	flagContentEncoding = 0x40
	flagHeaders         = 0x20
)

// mend appends a properties frame to out, in a form that amqp091-go can read.
//
// The broker passes on headers that the library answers by closing the
// connection, at every delivery, so that one message would stop its queue. No
// byte of them is dropped:
//
//   - An integer with the type letter L, as Python's clients write, gets l.
//   - A table or array that is too deep, too long or unreadable becomes bytes.
//   - Surplus or unreadable headers become the bytes of headerSurplus.
func mend(out, frame []byte) []byte {
	start, end, found := findHeaders(frame)
	if !found {
		return append(out, frame...)
	}
	base := len(out)
	out = append(out, frame[:start]...)
	table := len(out)
	out, rest := mendItems(out, frame[start:end], true, 0, wire.MaxItems)
	if len(rest) > 0 {
		out, rest = mendItems(out[:table], frame[start:end], true, 0, wire.MaxItems-1)
		out = append(append(out, byte(len(headerSurplus))), headerSurplus...)
		out = appendBytes(out, rest)
	}
	binary.BigEndian.PutUint32(out[table-4:], uint32(len(out)-table))
	out = append(out, frame[end:]...)
	binary.BigEndian.PutUint32(out[base+frameSizeAt:], uint32(len(out)-base-frameHeader-1))
	return out
}

// findHeaders locates the header table's content, which follows its length.
func findHeaders(frame []byte) (start, end int, found bool) {
	at := flagsAt + 2
	if len(frame) < at || frame[flagsAt]&flagHeaders == 0 {
		return 0, 0, false
	}
	for _, flag := range [...]byte{flagContentType, flagContentEncoding} {
		if frame[flagsAt]&flag != 0 && at < len(frame) {
			at += 1 + int(frame[at])
		}
	}
	if at >= len(frame) {
		return 0, 0, false
	}
	size, found := longSize(frame[at : len(frame)-1])
	return at + 4, at + size, found
}

// mendItems appends up to limit items of a table (named) or an array, and
// returns what it did not get to or could not read.
func mendItems(out, items []byte, named bool, depth, limit int) (_, rest []byte) {
	for ; limit > 0 && len(items) > 0; limit-- {
		at := 0
		if named {
			at = 1 + int(items[0])
		}
		if at >= len(items) {
			break
		}
		size, ok := valueSize(items[at], items[at+1:])
		if !ok {
			break
		}
		out = mendValue(append(out, items[:at]...), items[at], items[at+1:at+1+size], depth)
		items = items[at+1+size:]
	}
	return out, items
}

func mendValue(out []byte, letter byte, value []byte, depth int) []byte {
	switch letter {
	case 'L':
		letter = 'l'
	case 'F', 'A':
		if depth == wire.MaxDepth {
			return appendBytes(out, value[4:])
		}
		// Below the top level, mending changes no length.
		mended, rest := mendItems(append(append(out, letter), value[:4]...), value[4:], letter == 'F', depth+1, wire.MaxItems)
		if len(rest) > 0 {
			return appendBytes(out, value[4:])
		}
		return mended
	}
	return append(append(out, letter), value...)
}

func appendBytes(out, content []byte) []byte {
	return append(binary.BigEndian.AppendUint32(append(out, 'x'), uint32(len(content))), content...)
}

// valueSize measures the value at the start of b, if its type is known and b holds it all.
func valueSize(letter byte, b []byte) (size int, ok bool) {
	switch letter {
	case 'V':
		size = 0
	case 't', 'b', 'B':
		size = 1
	case 's', 'u':
		size = 2
	case 'I', 'i', 'f':
		size = 4
	case 'D':
		size = 5
	case 'l', 'L', 'd', 'T':
		size = 8
	case 'S', 'x', 'F', 'A':
		return longSize(b)
	default:
		return 0, false
	}
	return size, size <= len(b)
}

// longSize measures a value that begins with its length.
func longSize(b []byte) (size int, ok bool) {
	if len(b) < 4 || int64(binary.BigEndian.Uint32(b)) > int64(len(b)-4) {
		return 0, false
	}
	return 4 + int(binary.BigEndian.Uint32(b)), true
}
