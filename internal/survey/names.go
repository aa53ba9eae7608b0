// Package survey finds the dead-letter, retry and scheduler queues of a vhost, and says how
// much they hold. It takes no message, except in [Peek].
package survey

import (
	"regexp"
	"strings"
)

// affix is what a convention adds to a work queue's name to name its dead-letter queue.
type affix struct {
	prefix, suffix string

	// certain is false if applications give such names to work queues too, as in "payment_error".
	certain bool
}

// affixes are in the order in which they are tried.
var affixes = []affix{
	{suffix: ".dlq", certain: true}, // Millrace and Spring Cloud Stream
	{suffix: "_error"},              // MassTransit
	{suffix: "_skipped"},            // MassTransit
	{prefix: "error."},              // Spring AMQP's RepublishMessageRecoverer
	{suffix: "-dlq", certain: true},
	{suffix: "_dlq", certain: true},
	{suffix: ".DLQ", certain: true},
	{suffix: ".parkingLot", certain: true},
	{suffix: ".poison", certain: true},
	{suffix: "_poison", certain: true},
	{suffix: "-poison", certain: true},
}

func (a affix) add(work string) string { return a.prefix + work + a.suffix }

// workOf returns the work queue that a dead-letter queue's name suggests.
func workOf(name string) (work string, by affix, ok bool) {
	for _, a := range affixes {
		rest, hasPrefix := strings.CutPrefix(name, a.prefix)
		if work, hasSuffix := strings.CutSuffix(rest, a.suffix); hasPrefix && hasSuffix && work != "" {
			return work, a, true
		}
	}
	return "", affix{}, false
}

// sideSuffixes end the names of queues that only a work queue has.
var sideSuffixes = []string{".dlq", "_error", "_skipped", ".suspects", ".notes"}

// The one queue in which all of a system's endpoints park their messages.
const (
	nServiceBusErrors = "error"
	symfonyFailures   = "failed"
)

// nServiceBusExchanges are declared by every endpoint: the first since version 7 of its transport.
var nServiceBusExchanges = []string{"nsb.v2.delay-delivery", "nsb.delay-delivery"}

const deadWords = `dlq|dlx|dead|dead[._-]?letter(s|ed)?|poison(ed)?|parking[._-]?lot`

var (
	// deadName begins or ends with a word that is used for nothing but dead letters. Watermill's
	// poison queue has no default name, and its examples say "poison_queue".
	deadName = regexp.MustCompile(`(?i)(^|[._:/-])(` + deadWords + `)([._-]?(queue|exchange|topic|messages))?$|^(dlq|dlx|dead[._-]?letters?|poison[._-]queue)[._:/-]`)

	// failureName is evidence only beside other evidence.
	failureName = regexp.MustCompile(`(?i)(^|[._:/-])(` + deadWords + `|errors?|failed|failures?|rejected|parked|skipped)($|[._:/-])`)

	// retryName is that of one of Millrace's retry queues.
	retryName = regexp.MustCompile(`^(.+)\.retry(?:\.(\d+(?:ns|ms|s|m|h)))?$`)

	// ladderName is that of a queue of a delay ladder.
	ladderName = regexp.MustCompile(`^(.+?)\.((?:spare\.)?[12]?\d|last|exit\.[0-9a-f]+|orphans|copies|sent|drop|discard)$`)

	waitName = regexp.MustCompile(`(?i)retry|retries|wait|delay|schedul|defer|backoff|(^|[._:/-])(ttl|later|hold)($|[._:/-])`)
)
