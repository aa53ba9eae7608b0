package doctor

import (
	"fmt"
	"strings"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
)

// checkTypes finds the queues that others have declared in a way that does not suit their role.
func checkTypes(v *vhost, l *layout) (hazards []millrace.Hazard) {
	report := func(severity millrace.Severity, fix, format string, args ...any) {
		hazards = append(hazards, millrace.Hazard{Kind: millrace.HazardQueueType, Severity: severity, Queue: l.name, Fix: fix, Text: fmt.Sprintf(format, args...)})
	}
	const declareAgain = "stop what sends to it, let it run empty, delete it, and have the service or 'millrace topology apply' declare it"
	var classic, deletions []string
	for _, q := range l.queues {
		work, _ := q.text(keyDeadLetterKey)
		switch {
		case q.Type == "stream":
			report(critical, "use another name, so that a quorum queue is declared, and unbind the stream",
				"%q is a stream: a consumer skips what was sent while it was away, and nothing is redelivered", q.Name)
		case q.role == topology.RoleRetry && (!q.hasArgument(keyTTL) || !q.is(keyDeadLetterExchange, "") || work != retrySuffix.ReplaceAllString(q.Name, "")):
			report(critical, declareAgain, "%q lacks the TTL or the dead-letter route of a retry queue, so its retries never come back", q.Name)
		case isSide(q) && !q.isQuorum():
			classic, deletions = append(classic, q.Name), append(deletions, command("rabbitmqctl", "delete_queue", "-p", v.name, "--if-empty", "--", q.Name))
		case q.role == topology.RoleRetry && (!q.wantsAtLeastOnce() || q.is(keyOverflow, "")):
			report(warning, declareAgain, "%q does not dead-letter at least once, so a retry is lost if the work queue is full or down", q.Name)
		case !q.Durable && !q.AutoDelete && !q.Exclusive:
			report(warning, declareAgain, "%q is not durable, so a restart of its node deletes it with its messages", q.Name)
		}
	}
	if len(classic) > 0 {
		report(warning, strings.Join(deletions, " && "), "a classic side queue (%s) has one copy, and loses a retry if the work queue is full or down; "+
			"once the fix has deleted it, restart the service, which declares a quorum queue", listed(classic))
	}
	return hazards
}
