package deadletter

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"
	"unicode/utf8"

	amqp "github.com/rabbitmq/amqp091-go"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// maxLine holds the broker's largest default body, 128 MiB, even if JSON takes
// six bytes for each.
const maxLine = 1 << 30

// CheckExport reads an export to its end, and returns how many dead letters it
// has. The error names the first bad line. The file may have a byte-order mark,
// CRLF and blank lines, and be UTF-8 or UTF-16.
func CheckExport(r io.Reader) (int, error) {
	n := 0
	err := readExport(r, func(amqp.Publishing) error { n++; return nil })
	return n, err
}

// Import adds the dead letters of an export to the queue, in order, on the first
// shard if there are several. It checks the whole file first, so a bad line imports nothing. It returns how many the broker
// confirmed; after an error, up to 100 more may have arrived.
func (q *Queue) Import(ctx context.Context, file io.ReadSeeker) (imported int, err error) {
	total, err := CheckExport(file)
	if err != nil {
		return 0, err
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return 0, err
	}
	conn, err := q.dial(ctx)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, conn.Abort)()
	watchdog := time.AfterFunc(stuck, conn.Abort)
	defer watchdog.Stop()
	if _, err := q.find(conn.Channel); err != nil {
		return 0, err
	}

	progress := &pass{Queue: q, Pass: Pass{Total: total}, reported: time.Now()}
	err = call(conn.Channel, func(ch *amqp.Channel) error {
		returns := ch.NotifyReturn(make(chan amqp.Return, maxUnconfirmed+1))
		var sent []*amqp.DeferredConfirmation
		settle := func(n int) error {
			for ; len(sent) > n; sent = sent[1:] {
				if watchdog.Reset(stuck); !sent[0].Wait() || len(returns) > 0 {
					return errors.New("the broker did not take a message: the queue is full or gone, the body too large, or the link lost")
				}
				imported++
				progress.Seen = imported
				progress.report()
			}
			return nil
		}
		if err := ch.Confirm(false); err != nil {
			return err
		}
		if err := readExport(file, func(p amqp.Publishing) error {
			confirm, err := ch.PublishWithDeferredConfirm("", q.name, true, false, p)
			if err != nil {
				return err
			}
			sent = append(sent, confirm)
			return settle(maxUnconfirmed)
		}); err != nil {
			return err
		}
		return settle(0)
	})
	if err != nil {
		err = fmt.Errorf("deadletter: importing to %q stopped after %d of %d: %w", q.name, imported, total, errors.Join(context.Cause(ctx), err))
	}
	return imported, err
}

func readExport(r io.Reader, use func(amqp.Publishing) error) error {
	lines := bufio.NewScanner(asUTF8(r))
	lines.Buffer(nil, maxLine)
	number := 1
	for ; lines.Scan(); number++ {
		// Files that were joined have a mark at the start of each.
		line := bytes.Trim(lines.Bytes(), " \t\r\ufeff\x1a")
		if len(line) == 0 {
			continue
		}
		p, err := parseLine(line)
		if err != nil {
			return fmt.Errorf("deadletter: line %d: %w", number, err)
		}
		if err := use(p); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("deadletter: line %d: %w", number, err)
	}
	return nil
}

func parseLine(line []byte) (amqp.Publishing, error) {
	if !utf8.Valid(line) {
		return amqp.Publishing{}, errors.New("it is not valid UTF-8: save the file as UTF-8 or UTF-16")
	}
	var r record
	decoder := json.NewDecoder(bytes.NewReader(line))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&r); err != nil && r.Format <= formatVersion {
		return amqp.Publishing{}, fmt.Errorf("it is not one exported dead letter in JSON: %w", err)
	} else if err == nil && decoder.InputOffset() < int64(len(line)) {
		return amqp.Publishing{}, errors.New("something follows the dead letter: put each on a line of its own")
	}
	return r.publishing()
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

// setAside moves what the broker would act on, as for any copy of a message.
func (r *record) setAside(headers amqp.Table) {
	if cc, ok := headers["CC"]; ok {
		headers[millrace.HeaderOriginalCC] = wire.Text(cc)
	}
	delete(headers, "CC")
	delete(headers, "BCC")
	if r.UserID != "" {
		headers[millrace.HeaderOriginalUserID] = r.UserID
	}
	if r.Expiration != "" {
		headers[millrace.HeaderOriginalExpiration] = r.Expiration
	}
}
