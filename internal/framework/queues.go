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
	return slices.ContainsFunc(wordsOf(name), func(word string) bool { return slices.Contains(sideWords, word) })
}

// fillers say nothing about whose a queue is.
var fillers = []string{"queue", "q", "v", "letter", "letters", "deadletters", "lot", "parked", "poisoned", "messages"}

// IsNamedFor reports whether dlq is the work queue's name and words for dead letters, and no
// more: "Ship.Billing_error" is not named for "Ship".
func IsNamedFor(dlq, work string) bool {
	isOwnWord := func(word string) bool { return !slices.Contains(sideWords, word) && !slices.Contains(fillers, word) }
	before, after, found := strings.Cut(dlq, work)
	rest := wordsOf(before + " " + after)
	return found && work != "" && len(rest) > 0 && !slices.ContainsFunc(rest, isOwnWord)
}

const separators = "._-:/"

// BeginsWith reports whether a queue's name is name, a separator and more.
func BeginsWith(queue, name string) bool {
	rest, found := strings.CutPrefix(queue, name)
	return found && name != "" && strings.TrimLeft(rest, separators) != rest
}

// EndsWith is [BeginsWith] for the other end.
func EndsWith(queue, name string) bool {
	rest, found := strings.CutSuffix(queue, name)
	return found && name != "" && strings.TrimRight(rest, separators) != rest
}

func wordsOf(name string) []string {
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
	return strings.Fields(spaced.String())
}
