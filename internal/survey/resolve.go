package survey

import (
	"context"
	"slices"
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
)

// DeadLetterQueueOf resolves a name that someone typed, over AMQP alone. It is a work queue's,
// whose dead-letter queue has a name that Millrace or another framework gives, or it is a
// dead-letter queue's own; work is then "" unless that name leads to one. If nothing is found,
// dlq is name + ".dlq", which does not exist.
func DeadLetterQueueOf(ctx context.Context, conn millrace.Connection, name string) (work, dlq string, err error) {
	b, err := dial(ctx, conn, 0)
	if err != nil {
		return "", "", err
	}
	defer b.close()
	return b.resolve(name)
}

// OwnerOf returns the work queue that a dead-letter queue is taken to belong to when only its
// own name is given, as [DeadLetterQueueOf] has it, or "".
func OwnerOf(ctx context.Context, conn millrace.Connection, dlq string) (string, error) {
	if _, _, suggests := workOf(dlq); !suggests {
		return "", nil
	}
	work, found, err := DeadLetterQueueOf(ctx, conn, dlq)
	if err != nil || found != dlq {
		return "", err
	}
	return work, nil
}

func (b *brokers) resolve(name string) (work, dlq string, err error) {
	r := resolver{brokers: b}
	work, dlq = r.resolve(name)
	return work, dlq, r.err
}

// resolver keeps the first failure, after which nothing seems to exist.
type resolver struct {
	*brokers
	err error
}

func (r *resolver) resolve(name string) (work, dlq string) {
	usual := affixes[0].add(name)
	if q := r.queue(usual); q.Exists || q.Refused {
		return name, usual
	}
	typed := r.queue(name)
	for _, a := range affixes[1:] {
		if a.certain && r.queue(a.add(name)).Exists || !a.certain && typed.Exists && r.isIdle(a.add(name)) {
			return name, a.add(name)
		}
	}
	if !typed.Exists {
		return name, usual
	}
	if work, by, ok := workOf(name); ok && r.queue(work).Exists && (by.certain || r.isIdle(name)) {
		return work, name
	}
	if r.queue(name+".suspects").Exists || r.queue(name+".notes").Exists {
		return name, usual // Millrace's, with a dead-letter queue whose name AMQP cannot tell
	}
	ladder, isOrphans := strings.CutSuffix(name, ".orphans")
	switch {
	case name == nServiceBusErrors && r.hasErrorQueue(),
		(name == symfonyFailures || deadName.MatchString(name)) && r.isIdle(name),
		isOrphans && r.hasExchange(wire.LadderDue(ladder)):
		return "", name
	case r.hasErrorQueue():
		return name, nServiceBusErrors
	case r.isIdle(symfonyFailures):
		return name, symfonyFailures
	}
	return name, usual
}

// hasErrorQueue allows for ServiceControl, which consumes NServiceBus's error queue.
func (r *resolver) hasErrorQueue() bool {
	return r.isIdle(nServiceBusErrors) || r.queue(nServiceBusErrors).Exists && slices.ContainsFunc(nServiceBusExchanges, r.hasExchange)
}

// isIdle reports whether a queue exists and shows no sign of being a work queue.
func (r *resolver) isIdle(name string) bool {
	q := r.queue(name)
	return q.Exists && !q.Unknown && q.Consumers == 0 && !slices.ContainsFunc(sideSuffixes, func(suffix string) bool {
		return r.queue(name + suffix).Exists
	})
}

func (r *resolver) queue(name string) (total Count) {
	for _, s := range r.shards {
		if r.err == nil {
			var c Count
			c, r.err = s.count(name)
			total.add(c)
		}
	}
	return total
}

func (r *resolver) hasExchange(name string) bool {
	return slices.ContainsFunc(r.shards, func(s *shard) bool { return s.hasExchange(name) })
}
