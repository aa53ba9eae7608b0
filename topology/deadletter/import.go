package deadletter

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// CheckExport reads an export to its end, and returns how many dead letters it
// has. The error names the first bad line. The letters may be indented or in JSON
// arrays. The file may have a byte-order mark, CRLF and blank lines, and be UTF-8 or UTF-16.
func CheckExport(r io.Reader) (int, error) {
	n := 0
	err := readExport(r, func(amqp.Publishing) error { n++; return nil })
	return n, err
}

// Import adds the dead letters of an export to the queue, in order, on the first
// shard if there are several. It checks the whole file first, so a bad line imports nothing. It returns how many the broker
// confirmed; after an error, up to 100 more may have arrived.
func (q *Queue) Import(ctx context.Context, file io.ReadSeeker) (imported int, err error) {
	total, err := q.checkImport(file)
	if err != nil {
		return 0, err
	}
	defer q.forget()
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

// checkImport only warns of a time that cannot be read, since the exported letter may have had it so.
func (q *Queue) checkImport(file io.Reader) (total int, err error) {
	const lastSecond = 1e11 // in the year 5138
	unreadable, example, distant, timestamp := 0, "", 0, int64(0)
	err = readExport(file, func(p amqp.Publishing) error {
		total++
		if seconds := p.Timestamp.Unix(); seconds > lastSecond {
			distant, timestamp = distant+1, seconds
		}
		for _, key := range []string{millrace.HeaderLastFailure, millrace.HeaderFirstFailure} {
			if text := wire.Text(p.Headers[key]); text != "" && wire.ParseTime(text).IsZero() {
				unreadable, example = unreadable+1, key+": "+wire.Clip(text, 60)
				break
			}
		}
		return nil
	})
	if err == nil && unreadable > 0 {
		q.config.Logger.Warn("deadletter: a failure time cannot be read, so no time filter will choose the letter: write it as 2030-01-02T03:04:05Z", "letters", unreadable, "example", example)
	}
	if err == nil && distant > 0 {
		q.config.Logger.Warn(`deadletter: a "timestamp" seems to be in milliseconds, and is kept as it is: AMQP counts seconds`, "letters", distant, "example", timestamp)
	}
	return total, err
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
