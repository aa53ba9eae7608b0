package deadletter

import (
	"cmp"
	"strconv"

	"github.com/ThreeDotsLabs/watermill/message"
	wmiddleware "github.com/ThreeDotsLabs/watermill/message/router/middleware"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/wire"
)

// Destination is where a replay sends a dead letter.
type Destination struct {
	// Exchange is "" if Key is a queue's name. Both are "" if there is nowhere to send it.
	Exchange string `json:"exchange"`
	Key      string `json:"key"`

	// Assumed is true if the message does not say that it came from there.
	Assumed bool `json:"assumed,omitempty"`
}

// Destination is where a replay sends l.
func (l Letter) Destination() Destination {
	if l.Source == SourceLadder {
		exchange, key := wire.BeforeLadder(l.raw.Exchange, l.raw.RoutingKey, l.raw.Headers)
		return Destination{Exchange: exchange, Key: key}
	}
	return Destination{Key: l.Queue, Assumed: l.QueueAssumed}
}

// replayCopy returns the message without its failure, and with its first route.
func (l *Letter) replayCopy(to string, edit []byte) (*message.Message, error) {
	msg, _ := millrace.Marshaler{}.Unmarshal(l.raw) // never fails; a Match may have changed l.Message
	if edit != nil {
		msg.Payload = edit
	}
	if l.Source == SourceLadder {
		return msg, nil
	}
	md, queue := msg.Metadata, cmp.Or(to, l.Queue)
	delivery.Adopt(md, l.Queue)
	for key := range md {
		switch key {
		case wire.HeaderHandlers, millrace.HeaderOriginalExpiration, millrace.HeaderOriginalUserID, millrace.HeaderOriginalCC:
		case wire.HeaderDeadline, // or the request would be dropped as expired
			wmiddleware.ReasonForPoisonedKey, wmiddleware.PoisonedTopicKey, wmiddleware.PoisonedHandlerKey, wmiddleware.PoisonedSubscriberKey:
			delete(md, key)
		default:
			if wire.IsHistory(key) {
				delete(md, key)
			}
		}
	}
	md[millrace.HeaderWorkQueue], md[millrace.HeaderReplayCount] = queue, strconv.Itoa(l.Replays+1)
	if l.Exchange != "" || l.RoutingKey != "" {
		md[millrace.HeaderOriginalExchange], md[millrace.HeaderOriginalRoutingKey] = l.Exchange, l.RoutingKey
	}
	return msg, nil
}
