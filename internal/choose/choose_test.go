package choose_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/choose"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// now is a Wednesday.
var now = time.Date(2026, 3, 4, 10, 30, 0, 0, time.UTC)

// queue is that of "orders". Nothing here connects to it.
func queue(t testing.TB, dlq string) *deadletter.Queue {
	q, err := deadletter.New(deadletter.Config{
		Connection: millrace.Connection{URLs: []string{"amqp://127.0.0.1:1"}},
		Queue:      topology.Queue{Name: "orders", DeadLetter: topology.DeadLetter{Queue: dlq}},
	})
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func letter(id, ref, queue string) deadletter.Letter {
	msg := message.NewMessage(id, []byte(id))
	msg.Metadata["tenant"] = "acme2"
	return deadletter.Letter{ID: id, Ref: ref, Message: msg, Failure: millrace.Failure{
		Queue: queue, Reason: "exhausted", Category: "transient", Handler: "mail", Error: "order 17 timed out", Last: now.Add(-time.Hour),
	}}
}

func chosen(t *testing.T, dlq string, terms choose.Terms, letters []deadletter.Letter) (ids []string, c *choose.Choice) {
	t.Helper()
	c, err := choose.New(queue(t, dlq), terms, now)
	if err != nil {
		t.Fatal(err)
	}
	for _, l := range letters {
		if c.Filter.Matches(l) {
			ids = append(ids, l.ID)
		}
	}
	return ids, c
}

func TestOthersLettersAreShownOnlyInTheQueuesOwnAndNeverDeletedUnasked(t *testing.T) {
	const ref = "bbbb000000000000"
	letters := []deadletter.Letter{letter("own", "1", "orders"), letter("level", "2", "orders.high"), letter("theirs", ref, "orders.billing")}
	for _, e := range []struct {
		dlq     string
		terms   choose.Terms
		want    string
		leftOut int
	}{
		{"", choose.Terms{}, "own level theirs", 0},
		{"orders_error", choose.Terms{}, "own level theirs", 0},
		{"shared", choose.Terms{}, "own level", 1},
		{"orders.dlq", choose.Terms{}, "own level", 1},
		{"shared", choose.Terms{AllQueues: true}, "own level theirs", 0},
		{"shared", choose.Terms{Refs: []string{ref}}, "", 1},
		{"", choose.Terms{Deleting: true}, "own level", 1},
		{"orders_error", choose.Terms{Deleting: true}, "own level", 1},
		{"", choose.Terms{Deleting: true, IDs: []string{"theirs"}}, "", 1},
		{"", choose.Terms{Deleting: true, IDs: []string{ref}}, "theirs", 0},
		{"", choose.Terms{Deleting: true, Refs: []string{ref}}, "theirs", 0},
		{"", choose.Terms{Deleting: true, AllQueues: true}, "own level theirs", 0},
	} {
		ids, c := chosen(t, e.dlq, e.terms, letters)
		said := strings.Contains(strings.Join(c.Hints(), " "), "orders.billing (1)")
		if strings.Join(ids, " ") != e.want || c.LeftOut() != e.leftOut || said != (slices.Contains(ids, "theirs") && !e.terms.AllQueues) {
			t.Errorf("%+v: %q, %d left out, %q", e, ids, c.LeftOut(), c.Hints())
		}
	}
}

func TestAHintBlamesTheTermThatMissed(t *testing.T) {
	odd := letter("odd", "1234000000000000", "orders")
	odd.Reason, odd.Last, odd.Message.Payload = "fraud", time.Time{}, []byte{0xff, 0, 0xc1}
	letters := []deadletter.Letter{letter("order-17", "aaaa000000000000", "orders"), odd}
	for want, terms := range map[string]choose.Terms{
		`reason "crash". The queue has: exhausted (1), fraud (1).`: {Reasons: []string{"EXHAUSTED, crash"}},
		`Did you mean "fraud"?`:                {Reasons: []string{"fraudd"}, Handler: "MAIL"},
		`Did you mean "mail"?`:                 {Handler: "mial"},
		`category "data"`:                      {Categories: []string{"data"}},
		"none matches them all":                {Reasons: []string{"fraud"}, IDs: []string{"order-17"}},
		"too short to stand for the ref 1234":  {IDs: []string{"1234"}},
		`There is the id "order-17"`:           {IDs: []string{"odd", "order-1"}},
		"It is a ref":                          {Cause: "aaaa000000000000"},
		"It is a cause":                        {IDs: []string{odd.Cause()}},
		"a part of some errors":                {Cause: "timed out"},
		"without the quotes":                   {Error: `"timed"`},
		`A frequent error is "order # timed`:   {Error: "refused"},
		`Did you mean "tenant"?`:               {Headers: []string{"tennant=acme2"}},
		"which tenant=*acme* finds":            {Headers: []string{"tenant=acme"}},
		"The queue has: acme2 (2)":             {Headers: []string{"tenant=globex"}},
		"1 dead letter with no time":           {Since: "2h"},
		"last failed from 2026-03-04 09:30:00": {Since: "5m", Reasons: []string{"exhausted"}},
		"1 dead letter whose body could not":   {Body: "order"},
		"1 of the 2 dead letters asked for":    {Refs: []string{"aaaa000000000000", "cccc000000000000"}},
	} {
		if _, c := chosen(t, "", terms, letters); len(c.Hints()) != 1 || !strings.Contains(c.Hints()[0], want) {
			t.Errorf("%+v: %q, want only %q", terms, c.Hints(), want)
		}
	}
}

func TestATermThatSaysNothingIsRefused(t *testing.T) {
	for _, terms := range []choose.Terms{
		{Reasons: []string{","}}, {Categories: []string{`""`}}, {Headers: []string{"tenant="}}, {Headers: []string{"=acme"}}, {Cause: "3f2"}, {Limit: -1},
	} {
		if terms.Check(now) == nil {
			t.Errorf("%+v was taken", terms)
		}
	}
}
