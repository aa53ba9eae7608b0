package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/probe"
	"github.com/millrace-go/millrace/internal/wire"
)

const maxChecked = 100 // targets that the broker is asked about

// Target is where a replay would send some of a [Preview]'s letters.
type Target struct {
	Destination
	Shard string `json:"shard,omitempty"`
	Count int    `json:"count"`

	// Consumers is -1 if it is not known: for an exchange, a queue that answers too
	// slowly or that the account may not ask about, and all but the 100 largest targets.
	Consumers int `json:"consumers"`

	// Missing is true if there is no such queue or exchange, or no destination at all.
	Missing bool `json:"missing"`
}

// String names the target, such as "orders" or `exchange shop with key "paid"`.
func (t Target) String() string {
	name := cmp.Or(t.Key, "nowhere")
	if t.Exchange != "" {
		name = fmt.Sprintf("exchange %s with key %q", t.Exchange, t.Key)
	}
	if t.Shard != "" {
		name += " on shard " + t.Shard
	}
	return name
}

// Warning is what a person should know before the replay, in whole sentences, or "".
func (t Target) Warning() string {
	these, stay := fmt.Sprintf("%d dead letters", t.Count), "stay where they are"
	if t.Count == 1 {
		these, stay = "1 dead letter", "stay where it is"
	}
	if t.isNowhere() {
		return fmt.Sprintf("The origin of %s is unknown. Unless a queue is named to replay to, %s will %s.", these, these, stay)
	}
	var sentences []string
	say := func(format string, args ...any) { sentences = append(sentences, fmt.Sprintf(format, args...)) }
	if t.Assumed {
		say("The origin of %s is unknown, and may be another service. The replay assumes %s.", these, t)
	}
	switch {
	case t.Missing && t.Exchange != "":
		say("The exchange %s does not exist, so %s will %s.", t.Exchange, these, stay)
	case t.Missing:
		say("The queue %s does not exist, so %s will %s.", t, these, stay)
	case t.Exchange != "":
		say("%s will go through the %s, so every queue that is bound for that key gets a copy.", these, t)
	case t.Consumers == 0:
		say("The queue %s has no consumer, so what is replayed will wait there.", t)
	case t.Consumers < 0:
		say("It is not known whether the queue %s has a consumer.", t)
	}
	return strings.Join(sentences, " ")
}

func (t Target) isNowhere() bool { return t.Exchange == "" && t.Key == "" }

// Targets says where a replay of p would go, the largest first, and asks the broker
// about each. to is [ReplayOptions.To]. It takes no lock.
func (q *Queue) Targets(ctx context.Context, p *Preview, to string) ([]Target, error) {
	if err := q.checkTo(to); err != nil {
		return nil, err
	}
	counts := map[place]int{}
	for at, n := range p.places {
		counts[place{q.redirect(at.Destination, to), at.shard}] += n
	}
	targets := make([]Target, 0, len(counts))
	for at, n := range counts {
		targets = append(targets, Target{Destination: at.Destination, Shard: at.shard, Count: n, Consumers: -1})
	}
	slices.SortFunc(targets, func(a, b Target) int {
		return cmp.Or(b.Count-a.Count, cmp.Compare(a.String(), b.String()), cmp.Compare(a.Warning(), b.Warning()))
	})
	for _, shard := range q.shards() {
		var own []*Target
		for i := range targets[:min(len(targets), maxChecked)] {
			if targets[i].Shard == shard.shard {
				own = append(own, &targets[i])
			}
		}
		if err := shard.check(ctx, own...); err != nil {
			return nil, err
		}
	}
	return targets, nil
}

// redirect returns where a letter goes whose own destination is d.
func (q *Queue) redirect(d Destination, to string) Destination {
	switch {
	case to != "":
		return Destination{Key: to}
	case d.Exchange == "" && (d.Key == "" || d.Key == q.name): // a replay there would only wipe out the cause
		return Destination{Assumed: true}
	}
	return d
}

func (q *Queue) checkTo(to string) error {
	if to == q.name {
		return fmt.Errorf("deadletter: cannot replay to %q, the dead-letter queue itself: name a queue that a service consumes", to)
	}
	if err := wire.CheckShort("the name of the queue to replay to", to); err != nil {
		return fmt.Errorf("deadletter: %w", err)
	}
	return nil
}

// requireQueue fails if a shard says that there is no queue to replay to. One that
// is down does not keep the others from their replay.
func (q *Queue) requireQueue(ctx context.Context, to string) error {
	if to == "" {
		return nil
	}
	for _, shard := range q.shards() {
		t := Target{Destination: Destination{Key: to}, Shard: shard.shard}
		if err := shard.check(ctx, &t); err != nil && shard.shard == "" {
			return err
		}
		if t.Missing {
			return fmt.Errorf("deadletter: cannot replay to %s: there is no such queue", t)
		}
	}
	return nil
}

// check fills in what one shard knows of its targets.
func (q *Queue) check(ctx context.Context, targets ...*Target) error {
	if len(targets) == 0 {
		return nil
	}
	conn, err := q.dial(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(ctx, stuck)
	defer cancel()
	defer context.AfterFunc(ctx, conn.Abort)()

	patient := time.Now().Add(min(q.config.Patience, 2*time.Second))
	for _, t := range targets {
		if t.isNowhere() || max(len(t.Exchange), len(t.Key)) > wire.MaxShortString {
			t.Missing = true
			continue
		}
		switch err := t.ask(conn, patient); {
		case codeOf(err) == amqp.NotFound:
			t.Missing = true
		case codeOf(err) == amqp.AccessRefused, codeOf(err) == amqp.ResourceLocked: // it may still be published to
		case err != nil:
			return fmt.Errorf("deadletter: asking about %s: %w", t, cmp.Or(context.Cause(ctx), err))
		}
	}
	return nil
}

// ask repeats the question to a slow leader until the deadline.
func (t *Target) ask(conn *link.Conn, deadline time.Time) error {
	return call(conn.Channel, func(ch *amqp.Channel) error {
		if t.Exchange != "" {
			return ch.ExchangeDeclarePassive(t.Exchange, amqp.ExchangeDirect, true, false, false, false, nil)
		}
		state, err := probe.Count(ch, t.Key, time.Until(deadline))
		if errors.Is(err, probe.ErrSlowLeader) {
			return nil
		} else if err == nil {
			t.Consumers = state.Consumers
		}
		return err
	})
}
