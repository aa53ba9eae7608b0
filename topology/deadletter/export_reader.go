package deadletter

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxRecord holds the broker's largest default body, 128 MiB, even if JSON takes
// six bytes for each.
const maxRecord = 1 << 30

// exportReader finds the JSON objects of a file, which may be in arrays and span lines. Unlike
// a json.Decoder it counts lines, and passes the byte-order marks of files that were joined.
type exportReader struct {
	in     *bufio.Reader
	line   int
	object []byte
}

func readExport(r io.Reader, use func(amqp.Publishing) error) error {
	file := exportReader{in: bufio.NewReaderSize(asUTF8(r), 64<<10), line: 1}
	const outside, opened, afterItem, afterComma = 0, 1, 2, 3 // where it is in an array
	for state := outside; ; {
		c, err := file.next()
		line := file.line
		switch {
		case errors.Is(err, io.EOF) && state == outside:
			return nil
		case errors.Is(err, io.EOF):
			err = errors.New("the JSON array does not end, so the file may be cut short")
		case err != nil:
		case c == '[' && state == outside:
			state = opened
		case c == ']' && state != outside:
			state = outside
		case c == ',' && state == afterItem:
			state = afterComma
		case c != '{':
			rest, _ := file.in.Peek(30) // what there is
			start, _, _ := strings.Cut(string(c)+string(rest), "\n")
			err = fmt.Errorf(`%q is no exported dead letter: each is a JSON object with the field "millrace_dead_letter"%s`, start, hintFor(c))
		default:
			var p amqp.Publishing
			if p, err = file.publishing(); err != nil {
				break
			}
			if err := use(p); err != nil {
				return err
			}
			if state != outside {
				state = afterItem
			}
		}
		if err != nil {
			return fmt.Errorf("deadletter: line %d: %w", line, err)
		}
	}
}

func hintFor(first rune) string {
	if first == 0x1f || first == '(' { // gzip and zstd
		return "; if the file is compressed, decompress it first"
	}
	return ""
}

// next returns the first character after any blanks.
func (r *exportReader) next() (rune, error) {
	for {
		c, _, err := r.in.ReadRune()
		if err != nil || !strings.ContainsRune(" \t\r\n\ufeff\x1a", c) {
			return c, err
		}
		if c == '\n' {
			r.line++
		}
	}
}

// publishing reads an object whose first brace has been read.
func (r *exportReader) publishing() (amqp.Publishing, error) {
	r.object = append(r.object[:0], '{')
	inText, escaped, previous := false, false, byte('{')
	for depth := 1; depth > 0; {
		c, err := r.in.ReadByte()
		switch {
		case errors.Is(err, io.EOF):
			return amqp.Publishing{}, errors.New("the JSON ends before the dead letter does, so the file may be cut short")
		case err != nil:
			return amqp.Publishing{}, err
		case len(r.object) >= maxRecord:
			return amqp.Publishing{}, errors.New("the dead letter is over 1 GiB")
		case c == '\n' && inText, c == '{' && !inText && !strings.ContainsRune(":,[", rune(previous)):
			return amqp.Publishing{}, fmt.Errorf("the JSON is cut short, or lacks a quote or a brace, by line %d", r.line)
		case inText:
			inText, escaped = escaped || c != '"', !escaped && c == '\\'
		case c == '"':
			inText = true
		case c == '{':
			depth++
		case c == '}':
			depth--
		case c == '\n':
			r.line++
		}
		if r.object = append(r.object, c); c > ' ' {
			previous = c
		}
	}
	record, err := parseRecord(r.object)
	if err != nil {
		return amqp.Publishing{}, err
	}
	return record.publishing()
}

// asUTF8 knows UTF-16 by its mark, or by the zero byte beside a first character in ASCII.
func asUTF8(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	switch start, _ := buffered.Peek(2); {
	case len(start) < 2:
	case start[1] == 0 || string(start) == "\xff\xfe":
		return transform.NewReader(buffered, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder())
	case start[0] == 0 || string(start) == "\xfe\xff":
		return transform.NewReader(buffered, unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder())
	}
	return buffered
}
