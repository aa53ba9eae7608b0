package framework

import (
	"bytes"
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/millrace-go/millrace/internal/wire"
)

// Symfony Messenger keeps a list of stamps of each class. Its Serializer writes each list to a header
// as JSON; its default, PhpSerializer, writes them to the body with the message.
const (
	stampHeader = "X-Message-Stamp-"
	stampSpace  = `Symfony\Component\Messenger\Stamp\`

	errorStamp      = stampSpace + "ErrorDetailsStamp"
	redeliveryStamp = stampSpace + "RedeliveryStamp"
	failureStamp    = stampSpace + "SentToFailureTransportStamp"

	signatureHeader = "Body-Sign"
)

// failureStamps must go: Symfony does not park a message that has failureStamp, so its next failure would lose it.
var failureStamps = []string{failureStamp, errorStamp, redeliveryStamp, stampSpace + "DelayStamp"}

// stamp returns the text of the property at a path with dots, or "".
type stamp func(path string) string

func headerStamps(headers map[string]string, class string) (stamps []stamp) {
	list := headers[stampHeader+class]
	if !strings.HasPrefix(strings.TrimSpace(list), "[") {
		return nil
	}
	for _, item := range gjson.Parse(list).Array() {
		stamps = append(stamps, func(path string) string { return item.Get(path).String() })
	}
	return stamps
}

func readSymfony(m Message) (Report, bool) {
	stampsOf := func(class string) []stamp { return headerStamps(m.Headers, class) }
	if isEnvelope(m.Body) {
		e, err := parseEnvelope(m.Body)
		if err != nil {
			return Report{}, false
		}
		stampsOf = e.stampsOf
	} else if !hasAny(m.Headers, stampHeader+errorStamp, stampHeader+failureStamp) {
		return Report{}, false
	}

	r := Report{Framework: Symfony}
	for _, s := range stampsOf(redeliveryStamp) {
		r.Attempts, r.Last = max(r.Attempts, wire.Count(s("retryCount"))+1), redeliveredAt(s)
		r.First = cmp.Or(r.First, r.Last)
		r.Message = cmp.Or(s("exceptionMessage"), r.Message) // here before Symfony 5.2
	}
	for _, s := range stampsOf(errorStamp) {
		r.Exception, r.Message = s("exceptionClass"), s("exceptionMessage")
		r.Stack = cmp.Or(s("flattenException.trace_as_string"), s("flattenException.traceAsString"))
		if file := s("flattenException.file"); file != "" {
			r.Stack = strings.TrimSpace("## " + file + "(" + s("flattenException.line") + ")\n" + r.Stack)
		}
	}
	for _, s := range stampsOf(failureStamp) {
		r.Handler = s("originalReceiverName")
	}
	r.Queue, r.Guess.Key = symfonyOrigin(m, r.Handler)
	return r, r.Exception+r.Message+r.Handler != "" || !isEnvelope(m.Body)
}

func redeliveredAt(s stamp) time.Time {
	if date := s("redeliveredAt.date"); date != "" {
		return phpTime(date, s("redeliveredAt.timezone"))
	}
	return wire.ParseTime(cmp.Or(s("redeliveredAt.timestamp"), s("redeliveredAt")))
}

// retryQueue is the default name of a retry's wait queue: delay_EXCHANGE_QUEUE_MILLISECONDS_retry.
var retryQueue = regexp.MustCompile(`^delay_(.*_.+)_\d+_retry$`)

// symfonyOrigin has only hints to go by, since the stamp names a transport, which is no queue.
func symfonyOrigin(m Message, transport string) (queue, guess string) {
	// Some releases publish to the failure transport under the queue's name. Others keep the routing key.
	key := m.Arrival.Key
	if m.Arrival.Exchange == "" || key == m.Arrival.Exchange || IsSideQueue(key) {
		key = ""
	}
	for _, death := range m.Deaths {
		match := retryQueue.FindStringSubmatch(death.Queue)
		if match == nil {
			continue
		}
		both, half := match[1], len(match[1])/2
		switch {
		case both[half] == '_' && both[:half] == both[half+1:]: // the default
			return both[:half], ""
		case strings.Count(both, "_") == 1:
			return both[strings.IndexByte(both, '_')+1:], ""
		}
		for _, name := range []string{key, m.WorkQueue, transport} {
			if name != "" && strings.HasSuffix(both, "_"+name) {
				return name, ""
			}
		}
	}
	switch {
	case m.WorkQueue != "" && cmp.Or(key, transport) == m.WorkQueue:
		return m.WorkQueue, ""
	case key == "" && transport == "async" && m.WorkQueue != "": // the name in Symfony's recipe, whatever the queue's is
		return "", ""
	case EndsWith(m.WorkQueue, cmp.Or(key, transport)): // as in messages_high for the transport high
		return "", ""
	}
	return "", cmp.Or(key, transport)
}

func clearSymfony(headers map[string]string, body []byte) ([]byte, error) {
	before, size := len(headers), len(body)
	for _, class := range failureStamps {
		delete(headers, stampHeader+class)
	}
	// One that cannot be parsed, and has none of these stamps, is replayed as it is.
	if isEnvelope(body) {
		e, err := parseEnvelope(body)
		if err == nil {
			body, err = e.without(failureStamps)
		} else if !slices.ContainsFunc(failureStamps, func(class string) bool { return strings.Contains(e.text, class) }) {
			err = nil
		}
		if err != nil {
			return nil, err
		}
	}
	if hasAny(headers, signatureHeader) && (len(headers) != before || len(body) != size) {
		return nil, errors.New("the message is signed, and Symfony may refuse it without its failure stamps: use messenger:failed:retry")
	}
	return body, nil
}

// Edited returns the edited body, unless the framework of the original could not read it.
func Edited(headers map[string]string, original, edited []byte) ([]byte, error) {
	if hasAny(headers, signatureHeader) {
		return nil, errors.New("the body is signed, so its consumer would refuse an edited one")
	}
	if _, err := parseEnvelope(original); err != nil {
		return edited, nil //nolint:nilerr // it is not Symfony's, or was damaged already
	}
	edited = bytes.TrimSpace(edited) // after a line's end, Symfony would take it for base64
	_, err := parseEnvelope(edited)
	return edited, err
}
