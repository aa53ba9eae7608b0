package wire

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// matchWords is the definition of a topic pattern. It takes exponential time.
func matchWords(pattern, key []string) bool {
	switch {
	case len(pattern) == 0:
		return len(key) == 0
	case pattern[0] == "#":
		return matchWords(pattern[1:], key) || len(key) > 0 && matchWords(pattern, key[1:])
	default:
		return len(key) > 0 && (pattern[0] == "*" || pattern[0] == key[0]) && matchWords(pattern[1:], key[1:])
	}
}

func matchesByDefinition(pattern, key string) bool {
	if key == "" {
		return matchWords(strings.Split(pattern, "."), nil)
	}
	return matchWords(strings.Split(pattern, "."), strings.Split(key, "."))
}

func TestMatchTopicAgreesWithItsDefinition(t *testing.T) {
	words := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "*", "#", "", "a*"}), 1, 6)
	rapid.Check(t, func(t *rapid.T) {
		pattern, key := strings.Join(words.Draw(t, "pattern"), "."), strings.Join(words.Draw(t, "key"), ".")
		if got := MatchTopic(pattern, key); got != matchesByDefinition(pattern, key) {
			t.Fatalf("MatchTopic(%q, %q) = %v", pattern, key, got)
		}
	})
}

func FuzzMatchTopic(f *testing.F) {
	f.Add("order.*.#", "order.created")
	f.Add("*", "")
	f.Add(strings.Repeat("#.", 100)+"b", strings.Repeat("a.", 100))
	f.Fuzz(func(t *testing.T, pattern, key string) {
		got := MatchTopic(pattern, key)
		if strings.Count(pattern+key, ".") < 20 && got != matchesByDefinition(pattern, key) {
			t.Fatalf("MatchTopic(%q, %q) = %v", pattern, key, got)
		}
	})
}
