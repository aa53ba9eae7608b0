package survey

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/internal/wire"
)

// vhost is the queues of all shards, and the ways by which their dead letters travel.
// It does not change once it is made.
type vhost struct {
	queues    map[string]*queue
	names     []string // sorted
	exchanges map[string]*exchange
}

type exchange struct {
	kind, alternate string
	bindings        []management.Binding
	byKey           map[string][]management.Binding // those that only their own key matches
	others          []management.Binding
}

type queue struct {
	management.Queue
	policies []management.Table // the definitions that may apply

	bindings         []management.Binding // that lead to it, but for the default exchange's
	targets, sources []*queue             // where its dead letters go, and whose come to it; never itself
	hasNoMajority    bool
}

func newVhost(listings []listing) *vhost {
	v := &vhost{queues: map[string]*queue{}, exchanges: map[string]*exchange{}}
	for _, l := range listings {
		v.addQueues(l)
		v.addExchanges(l)
	}
	v.names = slices.Sorted(maps.Keys(v.queues))
	for _, name := range v.names {
		q := v.queues[name]
		for _, name := range v.route(q) {
			if target := v.queues[name]; target != nil && target != q {
				q.targets, target.sources = append(q.targets, target), append(target.sources, q)
			}
		}
	}
	return v
}

func (v *vhost) addQueues(l listing) {
	policies := map[string]management.Table{}
	for _, p := range l.policies {
		policies[p.Name] = p.Definition
	}
	// RabbitMQ 3 does not name a queue's operator policy. A pattern that Go cannot read may match.
	patterns := make([]*regexp.Regexp, len(l.operatorPolicies))
	for i, p := range l.operatorPolicies {
		patterns[i], _ = regexp.Compile(p.Pattern)
	}
	for _, listed := range l.queues {
		if listed.Exclusive || listed.Arguments["x-millrace-sharing"] != nil || strings.Contains(listed.Name, lockSuffix+".") {
			continue
		}
		q := v.queues[listed.Name]
		if q == nil {
			q = &queue{Queue: listed}
			v.queues[q.Name] = q
		}
		q.hasNoMajority = q.hasNoMajority || listed.Online != nil && len(listed.Online) <= len(listed.Members)/2
		q.policies = append(q.policies, policies[listed.Policy])
		for i, p := range l.operatorPolicies {
			if p.Name == listed.OperatorPolicy || listed.OperatorPolicy == "" && (patterns[i] == nil || patterns[i].MatchString(q.Name)) {
				q.policies = append(q.policies, p.Definition)
			}
		}
	}
}

func (v *vhost) addExchanges(l listing) {
	for _, e := range l.exchanges {
		if v.exchanges[e.Name] == nil {
			v.exchanges[e.Name] = &exchange{kind: e.Type, alternate: wire.Text(e.Arguments["alternate-exchange"]), byKey: map[string][]management.Binding{}}
		}
	}
	for _, b := range l.bindings {
		e := v.exchanges[b.Source]
		if e == nil || b.Source == "" {
			continue
		}
		e.bindings = append(e.bindings, b)
		if e.kind == "direct" || e.kind == "topic" && !hasWildcard(b.Key) {
			e.byKey[b.Key] = append(e.byKey[b.Key], b)
		} else {
			e.others = append(e.others, b)
		}
		if q := v.queues[b.Destination]; q != nil && b.DestinationType == "queue" {
			q.bindings = append(q.bindings, b)
		}
	}
}

func hasWildcard(key string) bool { return strings.ContainsAny(key, "*#") }

// route returns the names of the queues that q's dead letters may reach.
func (v *vhost) route(q *queue) []string {
	first, ok := q.deadLetterExchange()
	if !ok {
		return nil
	}
	// Without a key of the queue's, a message keeps the one by which it came.
	key, hasKey := q.text("dead-letter-routing-key")
	keys, anyKey := []string{key}, false
	if !hasKey {
		keys[0] = q.Name
		for _, b := range q.bindings {
			kind := v.exchanges[b.Source].kind
			keys, anyKey = append(keys, b.Key), anyKey || kind == "topic" && hasWildcard(b.Key)
		}
	}
	if first == "" {
		return slices.Compact(slices.Sorted(slices.Values(keys)))
	}
	found := v.follow(first, keys, false)
	if len(found) == 0 && !hasKey || anyKey && !slices.ContainsFunc(found, func(name string) bool { return name != q.Name }) {
		return v.follow(first, nil, true)
	}
	return found
}

func (v *vhost) follow(first string, keys []string, anyKey bool) (names []string) {
	seen := map[string]bool{}
	for next := []string{first}; len(next) > 0; next = next[1:] {
		e := v.exchanges[next[0]]
		if e == nil || seen[next[0]] {
			continue
		}
		seen[next[0]] = true
		matching := e.matching(keys, anyKey)
		for _, b := range matching {
			if b.DestinationType == "queue" {
				names = append(names, b.Destination)
			} else {
				next = append(next, b.Destination)
			}
		}
		if e.alternate != "" && (len(matching) == 0 || anyKey || e.kind == "headers") {
			next = append(next, e.alternate)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (e *exchange) matching(keys []string, anyKey bool) (found []management.Binding) {
	if anyKey {
		return e.bindings
	}
	for _, key := range keys {
		found = append(found, e.byKey[key]...)
	}
	for _, b := range e.others {
		if e.kind != "topic" || slices.ContainsFunc(keys, func(key string) bool { return wire.MatchTopic(b.Key, key) }) {
			found = append(found, b)
		}
	}
	return found
}

// isOurs goes by the arguments that Millrace gives every quorum queue.
func (q *queue) isOurs() bool {
	limit, _ := q.Arguments.Number("x-delivery-limit")
	return limit == wire.DeliveryLimit && q.Arguments["x-overflow"] == "reject-publish"
}

func (q *queue) hasOwnDeadLetterExchange() bool { return q.Arguments["x-dead-letter-exchange"] != nil }

func (q *queue) isSingleActive() bool { return q.Arguments["x-single-active-consumer"] == true }

func (q *queue) deadLetterExchange() (string, bool) { return q.text("dead-letter-exchange") }

// text returns a setting for which the argument wins.
func (q *queue) text(key string) (string, bool) {
	if text, ok := q.Arguments["x-"+key].(string); ok {
		return text, true
	}
	for _, p := range q.policies {
		if text, ok := p[key].(string); ok {
			return text, true
		}
	}
	return "", false
}

// number returns a setting for which the lowest wins. A negative one is no limit.
func (q *queue) number(key string) (lowest int64, found bool) {
	for _, table := range append([]management.Table{{key: q.Arguments["x-"+key]}}, q.policies...) {
		if n, ok := table.Number(key); ok && n >= 0 && (!found || n < lowest) {
			lowest, found = n, true
		}
	}
	return lowest, found
}

func (q *queue) ttl() (time.Duration, bool) {
	ms, ok := q.number("message-ttl")
	return time.Duration(ms) * time.Millisecond, ok
}

// losesMessages reports whether a policy has the broker delete what nobody has taken.
func (q *queue) losesMessages() bool {
	overflow, _ := q.text("overflow")
	for _, p := range q.policies {
		_, hasTTL := p.Number("message-ttl")
		_, expires := p.Number("expires")
		isLimited := p["max-length"] != nil || p["max-length-bytes"] != nil || q.Arguments["x-max-length"] != nil
		if hasTTL || expires || isLimited && (overflow != "reject-publish" || p["overflow"] != nil && p["overflow"] != "reject-publish") {
			return true
		}
	}
	return false
}

func (v *vhost) has(name string) bool { return v.queues[name] != nil }

func (v *vhost) withPrefix(prefix string) (queues []*queue) {
	i, _ := slices.BinarySearch(v.names, prefix)
	for ; i < len(v.names) && strings.HasPrefix(v.names[i], prefix); i++ {
		queues = append(queues, v.queues[v.names[i]])
	}
	return queues
}
