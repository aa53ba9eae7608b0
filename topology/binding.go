package topology

import (
	"maps"
	"slices"
	"strings"
)

// Binding routes messages from an exchange to the work queue. The exchange is
// declared too, as a durable one, unless it is Existing or one of the broker's own
// "amq." exchanges. One of the same Kind that is there already is used as it is.
type Binding struct {
	// Exchange is the exchange's name. Required.
	Exchange string

	// Key is the routing key of a [Direct] exchange, or the pattern of a [Topic]
	// exchange, where "*" is one word and "#" is any number of words. Required
	// for Topic; the other kinds have none.
	Key string

	// Kind is the exchange's kind. Default: [Topic], or any if it is Existing.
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

	// Existing is for an exchange that others declare. Millrace never creates it,
	// and needs only read permission on it. Kind may then be a plugin's, such as
	// "x-consistent-hash", and Key whatever that takes. Default: it is declared.
	Existing bool

	// Arguments are the binding's, for an Existing exchange whose kind reads them:
	// strings, booleans, signed integers or floats. Default: none.
	Arguments map[string]any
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

func (k ExchangeKind) builtIn() bool { return k == Topic || k == Direct || k == Fanout || k == Headers }

func (b Binding) withDefaults() Binding {
	if b.Kind == "" && !b.Existing {
		b.Kind = Topic
	}
	b.Headers, b.Arguments = maps.Clone(b.Headers), maps.Clone(b.Arguments)
	return b
}

func (b Binding) arguments() map[string]any {
	if b.Kind != Headers && len(b.Arguments) == 0 {
		return nil
	}
	args := map[string]any{}
	if b.Kind == Headers {
		maps.Copy(args, b.Headers)
		args[argMatch] = b.match()
	}
	maps.Copy(args, b.Arguments)
	for name, value := range args {
		if n, ok := value.(int); ok {
			args[name] = int64(n) // The client would cut an int to 32 bits.
		}
	}
	return args
}

func (b Binding) match() string {
	match := "all"
	if b.MatchAny {
		match = "any"
	}
	for name := range b.Headers {
		if strings.HasPrefix(name, "x-") {
			return match + "-with-x" // Otherwise the broker skips this header.
		}
	}
	return match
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
