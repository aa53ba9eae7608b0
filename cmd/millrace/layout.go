package main

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/millrace-go/millrace/topology"
)

// sideQueues holds the flags that decide the names of a work queue's side queues.
type sideQueues struct {
	source
	delays                     []time.Duration
	byReject, inPlace, ordered bool
}

func (s *sideQueues) register(cmd *cobra.Command) {
	s.registerName(cmd)
	cmd.Flags().Var(delaysValue(&s.delays), "delays", "the retry `DELAYS` in use (default 1s,10s,1m)")
	cmd.Flags().BoolVar(&s.byReject, "retry-by-reject", false, "the layout with one retry queue, QUEUE.retry")
	cmd.Flags().BoolVar(&s.inPlace, "retry-in-place", false, "the layout with no retry queue")
	cmd.Flags().BoolVar(&s.ordered, "ordered", false, "the layout of a consumer with an Order")
}

func (s *sideQueues) layout(name string) topology.Queue {
	q := topology.Queue{Name: name, Ordered: s.ordered, DeadLetter: topology.DeadLetter{Queue: s.dlq}}
	if len(s.delays) > 0 {
		q.Retry = topology.Retry{Attempts: len(s.delays) + 1, Delays: s.delays}
	}
	switch {
	case s.byReject:
		q.Retry.Layout = topology.RetryByReject
	case s.inPlace:
		q.Retry.Layout = topology.RetryInPlace
	}
	return q
}

// layoutFlags describe queues, a ladder and shared rates. Each flag is a field of package topology.
type layoutFlags struct {
	sideQueues
	queue                   topology.Queue
	attempts                int
	classic, sideQueuesOnly bool

	ladder  topology.Ladder
	longest time.Duration
	rates   []topology.SharedRate
}

func (l *layoutFlags) register(cmd *cobra.Command) {
	l.sideQueues.register(cmd)
	flags, q := cmd.Flags(), &l.queue
	flags.Var(bindingValue(&q.Bindings, false), "bind", "bind to `[KIND:]EXCHANGE[=KEY]`, a topic exchange by default; can be repeated")
	flags.Var(bindingValue(&q.Bindings, true), "bind-existing", "bind to `[KIND:]EXCHANGE[=KEY]`, of any kind by default, without declaring it; can be repeated")
	flags.Var(positiveValue(&l.attempts), "attempts", "`N` handler calls, the first included (default one more than the delays)")
	flags.Var(durationValue(&q.TTL), "ttl", "dead-letter what has waited this `DURATION`")
	flags.Var(positiveValue(&q.MaxLength), "max-length", "refuse messages beyond `N`")
	flags.BoolVar(&q.Priorities, "priorities", false, "add the levels critical, high and low")
	flags.BoolVar(&l.classic, "classic", false, "make the work queue a classic queue")
	flags.Uint8Var(&q.MaxPriority, "max-priority", 0, "a classic queue's highest priority, `N`")
	flags.BoolVar(&q.SingleActiveConsumer, "single-active-consumer", false, "deliver to one consumer at a time")
	flags.Var(durationValue(&q.ConsumerTimeout), "consumer-timeout", "let a message stay unacked for this `DURATION` (default the broker's)")
	flags.BoolVar(&l.sideQueuesOnly, "side-queues-only", false, "leave the work queue as its owner declared it")
	flags.Var(textValue(&q.DeadLetter.Exchange), "dlq-exchange", "the dead-letter exchange's `NAME` (default that of the dead-letter queue)")
	flags.Var(textValue(&q.DeadLetter.Key), "dlq-key", "the routing `KEY` of dead letters")
	flags.Var(textValue((*string)(&q.DeadLetter.Kind)), "dlq-kind", "the dead-letter exchange's `KIND`: fanout, direct or topic")
	flags.Var(durationValue(&q.DeadLetter.TTL), "dlq-ttl", "have the broker delete dead letters after this `DURATION`")
	flags.Var(positiveValue(&q.DeadLetter.MaxLength), "dlq-max-length", "refuse dead letters beyond `N`")
	flags.Var(durationValue(&l.longest), "ladder", "add the delay ladder, for delays up to this `DURATION`")
	registerLadder(cmd, &l.ladder)
	flags.Var(value(func(name string) error {
		l.rates = append(l.rates, topology.SharedRate{Name: name})
		return nil
	}), "shared-rate", "add the queue of the rate limit that consumers share by this `NAME`; can be repeated")
	offer(cmd, "dlq-kind", "fanout", "direct", "topic")
}

func registerLadder(cmd *cobra.Command, l *topology.Ladder) {
	cmd.Flags().Var(textValue(&l.Name), "ladder-name", "the delay ladder's `NAME` (default millrace.delay)")
	cmd.Flags().Var(durationValue(&l.SentTTL), "ladder-sent-ttl", "the `DURATION` for which the ladder keeps copies (default 7d)")
}

func (l *layoutFlags) queueNamed(name string) topology.Queue {
	q := l.queue
	q.Name, q.DeadLetter.Queue, q.Retry, q.Ordered = name, l.dlq, l.layout(name).Retry, l.ordered
	if l.attempts > 0 {
		q.Retry.Attempts = l.attempts
	}
	if l.classic {
		q.Type = topology.Classic
	}
	if l.sideQueuesOnly {
		q.Declare = topology.SideQueuesOnly
	}
	return q
}

var levels = map[string]topology.Priority{"low": topology.Low, "normal": topology.Normal, "high": topology.High, "critical": topology.Critical}

// bindingValue reads [LEVEL:][KIND:]EXCHANGE[=KEY]. The key of a headers exchange
// is NAME=VALUE,... and the kind "headers-any" makes one of them enough.
func bindingValue(to *[]topology.Binding, existing bool) value {
	return func(text string) error {
		b := topology.Binding{Existing: existing}
		b.Exchange, b.Key, _ = strings.Cut(text, "=")
		if word, rest, found := strings.Cut(b.Exchange, ":"); found {
			if level, ok := levels[word]; ok {
				b.Priority, b.Exchange = level, rest
			}
		}
		switch word, rest, found := strings.Cut(b.Exchange, ":"); {
		case !found:
		case word == "topic", word == "direct", word == "fanout", word == "headers", word == "headers-any":
			b.Kind, b.MatchAny, b.Exchange = topology.ExchangeKind(strings.TrimSuffix(word, "-any")), word == "headers-any", rest
		}
		if b.Kind == topology.Headers && b.Key != "" {
			b.Headers = map[string]any{}
			for pair := range strings.SplitSeq(b.Key, ",") {
				name, want, found := strings.Cut(pair, "=")
				if !found {
					return errors.New("write headers:EXCHANGE=NAME=VALUE,NAME=VALUE")
				}
				b.Headers[name] = want
			}
			b.Key = ""
		}
		*to = append(*to, b)
		return nil
	}
}
