package framework

import (
	"slices"
	"strings"
	"unicode"
)

// sideWords are in the names that people and frameworks give to wait queues and dead-letter queues.
var sideWords = []string{
	"wait", "waiting", "retry", "retries", "delay", "delayed", "ttl", "backoff",
	"dlq", "dlx", "dead", "deadletter", "error", "errors", "failed", "failure", "failures", "skipped", "parking", "parkinglot", "poison",
}

// IsSideQueue reports whether name looks like that of a queue in which messages only wait or are parked.
func IsSideQueue(name string) bool {
	var spaced strings.Builder
	previous := ' '
	for _, r := range name {
		if !unicode.IsLetter(r) {
			r = ' '
		} else if unicode.IsUpper(r) && unicode.IsLower(previous) {
			spaced.WriteByte(' ')
		}
		spaced.WriteRune(unicode.ToLower(r))
		previous = r
	}
	return slices.ContainsFunc(strings.Fields(spaced.String()), func(word string) bool { return slices.Contains(sideWords, word) })
}
