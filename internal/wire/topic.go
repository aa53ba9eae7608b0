package wire

import (
	"slices"
	"strings"
)

// MatchTopic matches as a topic exchange does.
func MatchTopic(pattern, key string) bool {
	var words []string
	if key != "" {
		words = strings.Split(key, ".")
	}
	// matches[i]: the pattern so far can take exactly the first i words.
	matches := make([]bool, len(words)+1)
	matches[0] = true
	for part := range strings.SplitSeq(pattern, ".") {
		if part == "#" {
			for i := range words {
				matches[i+1] = matches[i+1] || matches[i]
			}
			continue
		}
		for i, word := range slices.Backward(words) {
			matches[i+1] = matches[i] && (part == "*" || part == word)
		}
		matches[0] = false
	}
	return matches[len(words)]
}
