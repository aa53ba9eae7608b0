package framework

import (
	"cmp"
	"strings"

	"github.com/millrace-go/millrace/internal/wire"
)

// Spring AMQP's RepublishMessageRecoverer and Spring Cloud Stream's republishToDlq write these. Neither records a time or a queue.
const (
	springMessage  = "x-exception-message" // void if the exception has none
	springStack    = "x-exception-stacktrace"
	springExchange = "x-original-exchange"
	springKey      = "x-original-routingKey"
	springRetries  = "retry-count"

	// springQueue is not Spring's own, but what an application can add in additionalHeaders.
	springQueue = "x-original-queue"

	causedBy = "Caused by: "
)

func isSpring(headers map[string]string) bool {
	return hasAny(headers, springMessage, springStack, springKey)
}

func readSpring(m Message) (Report, bool) {
	h := m.Headers
	if !isSpring(h) {
		return Report{}, false
	}
	r := Report{
		Framework: Spring, Message: h[springMessage], Exception: javaException(h[springStack], h[springMessage]), Stack: shortenJavaStack(h[springStack]),
		Handler: springListener(h[springStack]), Attempts: wire.Count(h[springRetries]), Route: Route{h[springExchange], h[springKey]},
	}
	r.Delivered = hasAny(h, springKey) && m.Arrival.Key == "error."+r.Route.Key // the recoverer's default
	r.Queue, r.Guess = cmp.Or(h[springQueue], springOrigin(m, r.Route)), r.Route
	for _, death := range m.Deaths {
		if death.Reason == wire.Rejected && death.Queue == r.Queue {
			r.Attempts = max(r.Attempts, death.Count+1)
		}
	}
	return r, true
}

func springOrigin(m Message, route Route) string {
	if route.Exchange == "" && route.Key != "" && hasAny(m.Headers, springExchange) {
		return route.Key
	}
	// Spring Cloud Stream publishes to the exchange DLX under the queue's name, which is DESTINATION.GROUP.
	if a := m.Arrival; a.Exchange != "" && a.Key != "" &&
		(a.Key == m.WorkQueue || strings.HasSuffix(a.Exchange, "DLX") && strings.HasPrefix(a.Key, route.Exchange+".") && !IsSideQueue(a.Key[len(route.Exchange):])) {
		return a.Key
	}
	// It was retried through a wait queue.
	for _, death := range m.Deaths {
		if death.Reason == wire.Rejected {
			return death.Queue
		}
	}
	return ""
}

// javaException finds the class that message is from. Spring takes the message of the first cause, if there is one.
func javaException(stack, message string) string {
	line, _, _ := strings.Cut(stack, "\n")
	if _, cause, found := strings.Cut(stack, "\n"+causedBy); found && (message == "" || !strings.HasSuffix(strings.TrimSpace(line), ": "+message)) {
		line, _, _ = strings.Cut(cause, "\n")
	}
	class, _, _ := strings.Cut(strings.TrimSpace(line), ":")
	if strings.ContainsAny(class, " \t") {
		return ""
	}
	return class
}

// springListener finds the method in: Listener method 'public void com.shop.Invoices.on(Invoice)' threw exception.
func springListener(stack string) string {
	line, _, _ := strings.Cut(stack, "\n")
	_, signature, _ := strings.Cut(line, "Listener method '")
	name, _, found := strings.Cut(signature, "(")
	if !found {
		return ""
	}
	return name[strings.LastIndexByte(name, ' ')+1:]
}

// shortenJavaStack keeps the top of every cause, since the root cause comes last.
func shortenJavaStack(stack string) string {
	if len(stack) <= maxStack {
		return stack
	}
	causes := strings.SplitAfterN(stack, "\n"+causedBy, 16)
	room := maxStack/len(causes) - len("\t...\n"+causedBy)
	for i, cause := range causes {
		if len(cause) <= room {
			continue
		}
		cause = cause[:room]
		causes[i] = cause[:cmp.Or(strings.LastIndexByte(cause, '\n')+1, room)] + "\t..."
		if i < len(causes)-1 {
			causes[i] += "\n" + causedBy
		}
	}
	return strings.Join(causes, "")
}

func clearSpring(headers map[string]string) {
	if !isSpring(headers) {
		return
	}
	// With x-delay, an exchange of the delayed-message plugin would hold it back again.
	for _, name := range []string{springMessage, springStack, springExchange, springKey, springQueue, springRetries, "x-delay"} {
		delete(headers, name)
	}
}
