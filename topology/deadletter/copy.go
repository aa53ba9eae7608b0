package deadletter

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"strconv"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/codec"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/framework"
	"github.com/millrace-go/millrace/internal/wire"
)

// headerEdited is on a copy whose body was edited. It has the Ref of the original.
const headerEdited = "x-edited-from"

// Destination is where a replay sends a dead letter.
type Destination struct {
	// Exchange is "" if Key is a queue's name. Both are "" if there is nowhere to send it.
	// Through an exchange it reaches every queue that is bound, also those that have handled it.
	Exchange string `json:"exchange"`
	Key      string `json:"key"`

	// Assumed is true if the message does not say that it came from there.
	Assumed bool `json:"assumed,omitempty"`
}

// Destination is where a replay sends l.
func (l Letter) Destination() Destination {
	switch {
	case l.Source == SourceLadder:
		exchange, key := wire.BeforeLadder(l.raw.Exchange, l.raw.RoutingKey, l.raw.Headers)
		return Destination{Exchange: exchange, Key: key}
	case l.QueueAssumed && l.guess.Exchange != "":
		return Destination{Exchange: l.guess.Exchange, Key: l.guess.Key}
	}
	return Destination{Key: l.Queue, Assumed: l.QueueAssumed || l.guess != framework.Route{}}
}

// replayCopy returns the message without its failure, in the form that its consumer expects. It is
// for the queue to, or for l's own destination. An edit is the new body, in the form that Text gave.
func (l *Letter) replayCopy(to string, edit []byte) (*message.Message, error) {
	if l.BodyOmitted > 0 {
		return nil, errors.New("deadletter: the letter is from a snapshot that has left its body out")
	}
	msg, _ := millrace.Marshaler{}.Unmarshal(l.raw) // never fails; a Match may have changed l.Message
	md := msg.Metadata
	delete(md, wire.MetadataArrived) // the properties hold for another body too
	if edit != nil {
		if err := l.edit(msg, edit); err != nil {
			return nil, fmt.Errorf("deadletter: the edited body cannot be used: %w", err)
		}
	}
	if l.Source == SourceLadder {
		return msg, nil // it has not failed anywhere
	}
	var err error
	if msg.Payload, err = framework.Clear(md, msg.Payload); err != nil {
		return nil, fmt.Errorf("deadletter: letter %s: %w", l.Ref, err)
	}
	delivery.Adopt(md, l.Queue)
	elsewhere := to != "" && to != l.Queue
	maps.DeleteFunc(md, func(key, _ string) bool {
		switch key {
		case millrace.HeaderOriginalExpiration, millrace.HeaderOriginalUserID, millrace.HeaderOriginalCC:
			return false
		case wire.HeaderHandlers: // another queue's handlers have not run
			return elsewhere
		case headerArrival, wire.HeaderDeadline, // with a deadline, a request would be dropped as expired
			wmiddleware.ReasonForPoisonedKey, wmiddleware.PoisonedTopicKey, wmiddleware.PoisonedHandlerKey, wmiddleware.PoisonedSubscriberKey:
			return true
		}
		return wire.IsHistory(key)
	})
	md[millrace.HeaderReplayCount] = strconv.Itoa(l.Replays + 1)
	switch l.Source {
	case SourceSpring, SourceMassTransit, SourceNServiceBus, SourceSymfony:
		// Under the work queue's name, large headers would be moved into a body that only Millrace reads.
	default:
		md[millrace.HeaderWorkQueue] = cmp.Or(to, l.Queue)
		if l.Exchange != "" || l.RoutingKey != "" {
			md[millrace.HeaderOriginalExchange], md[millrace.HeaderOriginalRoutingKey] = l.Exchange, l.RoutingKey
		}
	}
	if id := md[framework.NServiceBusID]; id != "" && md[millrace.MetadataMessageID] == "" && len(id) <= wire.MaxShortString {
		md[millrace.MetadataMessageID] = id // its transport takes no message without one
	}
	return msg, nil
}

// edit keeps the message's id: Dedup and the inbox remember only ids that succeeded.
func (l *Letter) edit(msg *message.Message, text []byte) error {
	view, _ := codec.ViewOf(msg) // one that is no text can be replaced too
	body, err := view.Encode(text)
	if err == nil {
		body, err = framework.Edited(msg.Metadata, msg.Payload, body)
	}
	if err != nil {
		return err
	}
	msg.Payload, msg.Metadata[headerEdited] = body, l.Ref
	// NServiceBus's outbox may remember one that failed, and would skip the handlers. The new id
	// is the same each time, so that a replay which is repeated after a crash is still a duplicate.
	if msg.Metadata[framework.NServiceBusID] != "" {
		sum := sha256.Sum256(append([]byte(l.Ref), body...))
		id := fmt.Sprintf("%x-%x-%x-%x-%x", sum[:4], sum[4:6], sum[6:8], sum[8:10], sum[10:16])
		msg.Metadata[framework.NServiceBusID], msg.Metadata[millrace.MetadataMessageID] = id, id
	}
	return nil
}
