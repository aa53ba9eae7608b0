package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/adoption"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

// resendAfter are the waits before a message is sent again that a leaving listener may have failed.
// A nacked one is sent again only once, after leavingTakes.
var resendAfter = [...]time.Duration{50 * time.Millisecond, time.Second}

// leavingTakes is how long the broker gets to delete a listener's queue.
const leavingTakes = 500 * time.Millisecond

func init() {
	adoption.SenderOf = func(publisher any) adoption.Sender {
		if p, ok := publisher.(*Publisher); ok && p != nil && p.standIn == nil {
			return sender{p}
		}
		return nil
	}
}

// sender is a publisher as the adoption kit uses it.
type sender struct{ p *Publisher }

func (s sender) Link() *link.Link { return s.p.links[0] }

func (s sender) Declare(ctx context.Context, queue string, declare func(open func() (*amqp.Channel, error)) error) error {
	return s.p.declarePastFaults(ctx, declaration{queue, declare})
}

func (s sender) Send(format *adoption.Format, exchange, key string, msgs ...*message.Message) error {
	now := time.Now()
	send := func(msg *message.Message, resent bool) *Result {
		e := s.p.newEntry(exchange, key, now)
		e.exact, e.mandatory, e.format, e.resent = false, format.Mandatory, format, resent
		s.p.submit(s.p.contextFor(e, msg), e, msg, true)
		return e.result
	}
	results := make([]*Result, len(msgs))
	for i, msg := range msgs {
		results[i] = send(msg, false)
	}
	// A queue that is being deleted nacks, as a full one does. The exchange's other queues have the
	// message, so once a second nack has shown a full one, they are spared more copies.
	route := [2]string{exchange, key}
	mayBeLeaving := exchange != "" && !format.Full.Contains(route)
	copied := make([]bool, len(msgs))
	for _, wait := range resendAfter {
		var again []int
		for i, result := range results {
			switch <-result.done; {
			// An exchange that deletes itself may have gone. That closed the channel, and the next declares it again.
			case exchange != "" && errors.Is(result.err, ErrUnroutable) && isNotFound(result.err):
				again = append(again, i)
			case mayBeLeaving && !copied[i] && errors.Is(result.err, errNack) && !errors.Is(result.err, errNackedAgain):
				again, copied[i], wait = append(again, i), true, max(wait, leavingTakes)
			}
		}
		if len(again) == 0 {
			break
		}
		time.Sleep(wait)
		for _, i := range again {
			_ = results[i].outcome() // it ends the span
			results[i] = send(msgs[i], copied[i])
		}
	}
	err := outcomes(results)
	if errors.Is(err, errNack) {
		format.Full.Add(route, struct{}{})
	} else if err == nil && !mayBeLeaving {
		format.Full.Remove(route)
	}
	if len(results) == 1 {
		return results[0].err
	}
	return err
}

// marshalAs refuses what a user's marshaler has made, if that would close the connection, or the
// channel that others share.
func marshalAs(format *adoption.Format, msg *message.Message) (amqp.Publishing, error) {
	p, err := format.Marshal(msg)
	if err == nil {
		err = cmp.Or(p.Headers.Validate(), checkNested(p.Headers), checkExpiration(p.Expiration), wire.CheckShort("user id", p.UserId), wire.Fit(&p, wire.DefaultFrameMax))
	}
	if err != nil {
		return amqp.Publishing{}, fmt.Errorf("marshaling it: %w", err)
	}
	return p, nil
}

func checkNested(headers amqp.Table) error {
	for name, value := range headers {
		switch value.(type) {
		case amqp.Table, []any:
			if _, err := wire.Decode(wire.Encode(amqp.Table{"": value})); err != nil {
				return fmt.Errorf("header %.255q has a key of over %d bytes, nests over %d deep or has over %d items", name, wire.MaxShortString, wire.MaxDepth, wire.MaxItems)
			}
		}
	}
	return nil
}

func checkExpiration(text string) error {
	if _, err := strconv.ParseUint(text, 10, 64); text != "" && err != nil {
		return fmt.Errorf("its expiration is %.40q: use whole milliseconds", text)
	}
	return nil
}
