package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/publisher"
)

const (
	// These bound the duplicates that a crash can cause, and the memory.
	maxUnconfirmed      = 100
	maxUnconfirmedBytes = 8 << 20

	alwaysFits = 1024 // a body that no broker is set to refuse

	// maxPublishers is how many exchanges get a publisher, and so a connection, of
	// their own. Copies for further ones are sent one by one.
	maxPublishers = 4

	// confirmGrace is how long a replay that was told to stop waits for confirms.
	confirmGrace = 3 * time.Second
)

// sender publishes the copies of a replay on one shard, and learns their outcomes.
type sender struct {
	connection millrace.Connection
	publishers map[string]*publisher.Publisher // by exchange
	ctx        context.Context                 // ends a grace after the replay's
	cancel     func()
	onWait     func() // called while a confirm is slow to come

	unconfirmed []unconfirmed
	bytes       int // of their bodies
	largest     int // of the bodies that the broker has taken
}

// unconfirmed is a copy on its way.
type unconfirmed struct {
	size    int
	result  *publisher.Result // nil if err is the outcome already
	err     error
	outcome func(error) error
}

func newSender(ctx context.Context, connection millrace.Connection, onWait func()) *sender {
	graceful, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(confirmGrace, cancel) })
	return &sender{
		connection: connection, publishers: map[string]*publisher.Publisher{},
		ctx: graceful, cancel: func() { stop(); cancel() }, onWait: onWait,
	}
}

func (s *sender) close() {
	s.cancel()
	for _, pub := range s.publishers {
		_ = pub.Close() // every copy has had its outcome, or its original stays
	}
}

// send publishes msg. This or a later call of send or settle tells outcome what became
// of it, and returns outcome's error. With exact, a delay that msg names is ignored.
func (s *sender) send(d Destination, msg *message.Message, exact bool, outcome func(error) error) error {
	room := maxUnconfirmed
	// The broker closes the channel on one that is too large, and those before it would be sent twice.
	if len(msg.Payload) > max(s.largest, alwaysFits) {
		room = 0
		if err := s.settle(0); err != nil {
			return err
		}
	}
	exact = exact || s.publishers[d.Exchange] == nil && d.Exchange != "" && len(s.publishers) >= maxPublishers
	exchange := d.Exchange
	if exact {
		exchange = ""
	}
	pub, err := s.publisher(exchange)
	if err != nil {
		return err
	}
	u := unconfirmed{size: len(msg.Payload), outcome: outcome}
	if exact {
		u.err, room = pub.PublishTo(s.ctx, d.Exchange, d.Key, msg), 0
	} else {
		u.result = pub.PublishAsync(d.Key, msg)
	}
	s.unconfirmed, s.bytes = append(s.unconfirmed, u), s.bytes+u.size
	return s.settle(room)
}

func (s *sender) publisher(exchange string) (*publisher.Publisher, error) {
	if pub := s.publishers[exchange]; pub != nil {
		return pub, nil
	}
	pub, err := publisher.New(publisher.Config{
		Connection: s.connection, Exchange: exchange, CloseTimeout: 100 * time.Millisecond, Logger: slog.New(slog.DiscardHandler),
	})
	if err == nil {
		s.publishers[exchange] = pub
	}
	return pub, err
}

// settle waits until at most n copies are unconfirmed. After a failure it goes on
// until all are settled, so that none is left both here and there.
func (s *sender) settle(n int) (first error) {
	for len(s.unconfirmed) > n || s.bytes > maxUnconfirmedBytes {
		u := s.unconfirmed[0]
		s.unconfirmed[0], s.unconfirmed, s.bytes = unconfirmed{}, s.unconfirmed[1:], s.bytes-u.size
		err := s.await(u)
		if err == nil {
			s.largest = max(s.largest, u.size)
		} else if isTooLarge(err) {
			err = fmt.Errorf("%w: to replay it, %s", err, wire.SizeLimitFix(u.size))
		}
		if first = cmp.Or(first, u.outcome(err)); first != nil {
			n = 0
		}
	}
	return first
}

// await is bounded by the publisher's MaxAge.
func (s *sender) await(u unconfirmed) error {
	if u.result == nil {
		return u.err
	}
	for ; !chans.IsClosed(u.result.Done()) && s.ctx.Err() == nil; s.onWait() {
		select {
		case <-u.result.Done():
		case <-time.After(progressInterval):
		}
	}
	return u.result.Wait(s.ctx)
}

func isTooLarge(err error) bool {
	_, is := wire.SizeLimitIn(err)
	return is
}

// concernsOnlyIt reports whether other copies may succeed where one failed with err.
func concernsOnlyIt(err error) bool {
	return isTooLarge(err) || errors.Is(err, publisher.ErrUnroutable)
}
