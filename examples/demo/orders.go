package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
)

// kind is the way in which an order misbehaves.
type kind string

const (
	healthy    kind = "healthy"
	flaky      kind = "flaky"
	slow       kind = "slow"
	duplicated kind = "duplicated"
	malformed  kind = "malformed"
	declined   kind = "declined"
	panicking  kind = "panicking"
)

// mix is what the demo sends.
var mix = []struct {
	kind   kind
	orders int
	story  string
}{
	{healthy, 220, "succeed at once"},
	{flaky, 30, "fail twice, then succeed"},
	{slow, 6, "time out once, then succeed"},
	{duplicated, 20, "are sent twice"},
	{malformed, 12, "are not JSON"},
	{declined, 7, "fail with a permanent error"},
	{panicking, 5, "panic at every attempt"},
}

type order struct {
	Kind kind `json:"kind"`
}

// newOrders returns the mix, interleaved. An order's id is its kind and a number.
func newOrders() []*message.Message {
	var msgs []*message.Message
	for n, more := 1, true; more; n++ {
		more = false
		for _, m := range mix {
			if n > m.orders {
				continue
			}
			more = true
			msg := message.NewMessage(fmt.Sprintf("%s-%d", m.kind, n), fmt.Appendf(nil, `{"number":%d,"kind":%q}`, n, m.kind))
			switch m.kind {
			case malformed:
				msg.Payload = []byte(`{"number":`)
			case duplicated:
				msgs = append(msgs, msg.Copy())
			}
			msgs = append(msgs, msg)
		}
	}
	return msgs
}

func kindOf(id string) kind {
	k, _, _ := strings.Cut(id, "-")
	return kind(k)
}

// fulfil is the business logic. It does nothing about retries, duplicates or bad JSON.
func fulfil(msg *message.Message, o order) error {
	attempt := middleware.Attempt(msg)
	switch {
	case o.Kind == flaky && attempt <= 2:
		return errors.New("the warehouse is busy")
	case o.Kind == slow && attempt == 1:
		<-msg.Context().Done() // a call that hangs until the timeout
		return msg.Context().Err()
	case o.Kind == declined:
		return millrace.Permanent(millrace.Categorize(errors.New("the card was declined"), millrace.CategoryBusiness))
	case o.Kind == panicking:
		panic("the basket has no items")
	}
	return nil
}
