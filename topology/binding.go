package topology

import (
	"maps"
	"slices"
	"strings"
)

// Binding routes messages from an exchange to the work queue. The exchange is
// declared too, as a durable one, unless it is one of the broker's own "amq."
// exchanges.
type Binding struct {
	// Exchange is the exchange's name. Required.
	Exchange string

	// Key is the routing key of a [Direct] exchange, or the pattern of a [Topic]
	// exchange, where "*" is one word and "#" is any number of words. Required
	// for Topic; the other kinds have none.
	Key string

	// Kind is the exchange's kind. Default: [Topic].
	Kind ExchangeKind

	// Headers are the values that a message must carry, for Kind [Headers]:
	// strings, booleans, signed integers or floats. Default: every message
	// matches.
	Headers map[string]any

	// MatchAny makes one matching header enough. Default: all must match.
	MatchAny bool

	// Priority is the level that the messages go to, if the queue has
	// Priorities. Default: [Normal].
	Priority Priority
}

// ExchangeKind is how an exchange routes. The zero value stands for the default
// of the field that holds it.
type ExchangeKind string

const (
	// Topic matches the routing key against a pattern.
	Topic ExchangeKind = "topic"
	// Direct matches the routing key exactly.
	Direct ExchangeKind = "direct"
	// Fanout sends every message to every bound queue.
	Fanout ExchangeKind = "fanout"
	// Headers matches message headers and ignores the routing key.
	Headers ExchangeKind = "headers"
)

func (b Binding) withDefaults() Binding {
	if b.Kind == "" {
		b.Kind = Topic
	}
	b.Headers = maps.Clone(b.Headers)
	return b
}

func (b Binding) arguments() map[string]any {
	if b.Kind != Headers {
		return nil
	}
	match, suffix := "all", ""
	if b.MatchAny {
		match = "any"
	}
	args := make(map[string]any, len(b.Headers)+1)
	for name, value := range b.Headers {
		if n, ok := value.(int); ok {
			value = int64(n) // The client would cut an int to 32 bits.
		}
		if strings.HasPrefix(name, "x-") {
			suffix = "-with-x" // Otherwise the broker skips this header.
		}
		args[name] = value
	}
	args[argMatch] = match + suffix
	return args
}

// receives reports whether b may route a message that has this routing key.
func (b Binding) receives(key string) bool {
	switch b.Kind {
	case Direct:
		return b.Key == key
	case Topic:
		return topicMatches(b.Key, key)
	default:
		return true
	}
}

func topicMatches(pattern, key string) bool {
	words := strings.Split(key, ".")
	// matched[n]: the pattern so far matches exactly the first n words.
	matched := make([]bool, len(words)+1)
	matched[0] = true
	for part := range strings.SplitSeq(pattern, ".") {
		next := make([]bool, len(matched))
		for n := range next {
			if part == "#" {
				next[n] = slices.Contains(matched[:n+1], true)
			} else {
				next[n] = n > 0 && matched[n-1] && (part == "*" || part == words[n-1])
			}
		}
		matched = next
	}
	return matched[len(words)]
}
