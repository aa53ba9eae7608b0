package survey

import (
	"slices"
	"strings"

	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/internal/wire"
)

// roles tells what each queue of a vhost is for. Nothing on the broker says so: a queue that
// takes another's dead letters may be a dead-letter queue, a retry queue, or the work queue
// that a retry queue leads back to. Where the evidence is weak, a queue is not called a
// dead-letter queue, since a look at one takes its messages for a while.
type roles struct {
	*vhost
	counts map[string]Count // of the queues that matter; others seem to have no consumer
	waits  map[*queue]bool
}

func newRoles(v *vhost, counts map[string]Count) *roles {
	r := &roles{vhost: v, counts: counts, waits: map[*queue]bool{}}
	for _, q := range v.queues {
		r.waits[q] = r.isWait(q)
	}
	return r
}

// matters reports whether a queue's count may decide a role or be shown.
func (v *vhost) matters(q *queue) bool {
	_, deadLetters := q.deadLetterExchange()
	return q.Type != "stream" && (deadLetters || q.isOurs() || len(q.sources) > 0 || failureName.MatchString(q.Name) ||
		slices.ContainsFunc(q.bindings, isFromPoisonTopic) || v.hasSideQueue(q) ||
		slices.ContainsFunc(affixes, func(a affix) bool { return v.has(a.add(q.Name)) }))
}

func (v *vhost) hasSideQueue(q *queue) bool {
	return slices.ContainsFunc(sideSuffixes, func(suffix string) bool { return v.has(q.Name + suffix) })
}

// ladderOf returns the ladder of which q is a part, and the rest of its name.
func (v *vhost) ladderOf(q *queue) (ladder, part string, ok bool) {
	if !q.isOurs() {
		return "", "", false
	}
	parts := ladderName.FindStringSubmatch(q.Name)
	if parts == nil || v.exchanges[wire.LadderDue(parts[1])] == nil {
		return "", "", false
	}
	return parts[1], parts[2], true
}

func (v *vhost) isScheduler(q *queue) bool {
	return q.isOurs() && q.isSingleActive() && !q.hasOwnDeadLetterExchange() && len(q.bindings) == 0 && !v.hasSideQueue(q)
}

func (r *roles) isConsumed(q *queue) bool {
	c := r.counts[q.Name]
	return c.Consumers > 0 || c.Unknown
}

func isDeadNamed(q *queue) bool    { return deadName.MatchString(q.Name) }
func isFailureNamed(q *queue) bool { return failureName.MatchString(q.Name) }

// isWait reports whether q holds messages for a time, and then hands them on to be handled.
func (r *roles) isWait(q *queue) bool {
	exchange, deadLetters := q.deadLetterExchange()
	_, hasTTL := q.ttl()
	if _, _, inLadder := r.ladderOf(q); inLadder {
		return q.Arguments["x-dead-letter-strategy"] == "at-least-once"
	}
	switch {
	case q.isOurs():
		return q.hasOwnDeadLetterExchange() && exchange == "" && retryName.MatchString(q.Name)
	case !deadLetters || r.counts[q.Name].Consumers > 0 || r.hasSideQueue(q):
		return false
	}
	// A policy for all queues gives a dead-letter queue a way to others of its kind, which is no way back.
	onward := slices.DeleteFunc(slices.Clone(q.targets), func(t *queue) bool { return isDeadNamed(t) || isFailureNamed(q) && isFailureNamed(t) })
	leadsBack := slices.ContainsFunc(onward, func(t *queue) bool { return slices.Contains(t.targets, q) })
	isNamed := waitName.MatchString(q.Name)
	switch {
	case isFailureNamed(q) && !isNamed:
		work, _, _ := workOf(q.Name)
		return hasTTL && (leadsBack || slices.ContainsFunc(onward, func(t *queue) bool { return t.Name == work || r.isConsumed(t) }))
	case isNamed && leadsBack:
		return true
	case slices.ContainsFunc(q.targets, func(t *queue) bool { return waitName.MatchString(t.Name) && slices.Contains(t.targets, q) }):
		return false // a work queue, with a TTL or not, whose retry queue that is
	case failureName.MatchString(exchange) && !leadsBack:
		return false
	}
	onward = slices.DeleteFunc(onward, func(t *queue) bool { return isFailureNamed(t) && !r.isConsumed(t) })
	// Messages may have expirations of their own.
	return isNamed && q.hasOwnDeadLetterExchange() && (len(onward) > 0 || len(q.targets) == 0) || hasTTL && len(onward) > 0
}

// isDead reports whether q is a dead-letter queue. If it is not but might be taken for one, doubt says why not.
func (r *roles) isDead(q *queue) (is bool, doubt string) {
	if _, part, inLadder := r.ladderOf(q); inLadder {
		return part == "orphans", ""
	}
	if r.waits[q] || q.Type == "stream" || r.isScheduler(q) || q.isOurs() && (q.hasOwnDeadLetterExchange() || strings.HasSuffix(q.Name, ".notes")) {
		return false, ""
	}
	work, by, hasAffix := workOf(q.Name)
	isPaired := hasAffix && r.has(work)
	isFed := slices.ContainsFunc(q.sources, func(s *queue) bool { return r.givesUpTo(s, q) })
	isNServiceBus := q.Name == nServiceBusErrors && slices.ContainsFunc(nServiceBusExchanges, func(name string) bool { return r.exchanges[name] != nil })
	switch {
	// Whoever consumes one of these is a reader of dead letters.
	case isPaired && by.certain, isFed && (q.isOurs() || isDeadNamed(q)), isNServiceBus:
		return true, ""
	case !isFed && !isPaired && !isDeadNamed(q) && q.Name != nServiceBusErrors && q.Name != symfonyFailures &&
		!slices.ContainsFunc(q.bindings, func(b management.Binding) bool {
			return isFromPoisonTopic(b) || q.isOurs() && (b.Source == q.Name || b.Key == q.Name)
		}):
		if isFailureNamed(q) && !r.isConsumed(q) {
			return false, "only its name suggests it"
		}
		return false, ""
	case r.hasSideQueue(q):
		return false, "it has side queues of its own"
	case !isFailureNamed(q) && slices.ContainsFunc(q.sources, func(s *queue) bool { return r.waits[s] }):
		return false, "a retry or delay queue leads to it"
	case !by.certain && !q.isOurs() && slices.ContainsFunc(q.bindings, func(b management.Binding) bool { return r.isSubscription(q, b) }):
		return false, "it is bound to an exchange that is not for dead letters"
	case r.isConsumed(q) && (!isFed || !isFailureNamed(q)) && !by.certain:
		return false, "it has consumers"
	}
	return true, ""
}

// givesUpTo reports whether what source dead-letters to target has failed, and has not just waited.
func (r *roles) givesUpTo(source, target *queue) bool {
	// A dead-letter queue may lead back to its work queue, so that a reject is a replay.
	return !r.waits[source] && (!isFailureNamed(source) || isFailureNamed(target) || r.hasSideQueue(source) || !slices.Contains(target.targets, source))
}

// isFromPoisonTopic is for Watermill's Pub/Sub layout, where a topic is an exchange and each subscriber names its own queue.
func isFromPoisonTopic(b management.Binding) bool {
	return strings.Contains(strings.ToLower(b.Source), "poison") && deadName.MatchString(b.Source) && strings.HasPrefix(b.Destination, b.Source)
}

// isSubscription reports whether a binding of q may bring it ordinary messages.
func (r *roles) isSubscription(q *queue, b management.Binding) bool {
	if b.Source == q.Name || b.Key == q.Name && isFailureNamed(q) && q.Name != nServiceBusErrors || failureName.MatchString(b.Source) {
		return false
	}
	if strings.HasPrefix(q.Name, "error.") && strings.HasPrefix(b.Key, "error.") { // Spring's routing key
		return false
	}
	return !slices.ContainsFunc(q.sources, func(s *queue) bool {
		exchange, _ := s.deadLetterExchange()
		return exchange == b.Source || slices.ContainsFunc(r.exchanges[exchange].all(), func(step management.Binding) bool {
			return step.DestinationType != "queue" && step.Destination == b.Source
		}) || r.exchanges[exchange] != nil && r.exchanges[exchange].alternate == b.Source
	})
}

func (e *exchange) all() []management.Binding {
	if e == nil {
		return nil
	}
	return e.bindings
}

// usersOf returns the work queues whose dead letters go to q, as far as the broker shows them.
func (r *roles) usersOf(q *queue) (names []string) {
	if work, _, ok := workOf(q.Name); ok && r.has(work) {
		names = append(names, work)
	}
	for _, s := range q.sources {
		if work := r.workQueueOf(s); work != nil && r.givesUpTo(s, q) {
			names = append(names, work.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// workQueueOf goes from a suspects queue or a priority level to its work queue. It is nil
// for a queue that dead-letters only because a policy for all queues says so.
func (r *roles) workQueueOf(q *queue) *queue {
	if name, ok := strings.CutSuffix(q.Name, ".suspects"); ok && q.isOurs() {
		if q = r.queues[name]; q == nil {
			return nil
		}
	} else if _, _, inLadder := r.ladderOf(q); inLadder || q.isOurs() && !q.hasOwnDeadLetterExchange() {
		return nil
	} else if isDead, _ := r.isDead(q); isDead {
		return nil
	}
	for _, level := range []string{".critical", ".high", ".low"} {
		if name, ok := strings.CutSuffix(q.Name, level); ok && r.has(name) && r.isLevel(q.Name) {
			return r.queues[name]
		}
	}
	return q
}

// isLevel tells a priority level from a work queue of that name by its having no dead-letter queue of its own.
func (v *vhost) isLevel(name string) bool {
	return v.has(name) && !v.has(name+".dlq") && (v.has(name+".suspects") || v.has(name+".notes"))
}

// retryQueuesOf returns the queues in which only messages for one work queue wait.
func (r *roles) retryQueuesOf(work string) (queues []*queue) {
	for _, q := range r.withPrefix(work + ".retry") {
		if parts := retryName.FindStringSubmatch(q.Name); parts != nil && parts[1] == work && r.waits[q] {
			queues = append(queues, q)
		}
	}
	if q := r.queues[work]; q != nil {
		for _, s := range q.sources {
			if _, _, inLadder := r.ladderOf(s); r.waits[s] && !inLadder && len(s.targets) == 1 && !slices.Contains(queues, s) {
				queues = append(queues, s)
			}
		}
	}
	slices.SortStableFunc(queues, func(a, b *queue) int {
		first, _ := a.ttl()
		second, _ := b.ttl()
		return int((first - second).Milliseconds())
	})
	return queues
}
