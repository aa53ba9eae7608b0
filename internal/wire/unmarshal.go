package wire

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"
)

// Names that package millrace exports and explains.
const (
	headerOriginalExchange   = "x-original-exchange"
	headerOriginalExpiration = "x-original-expiration"
	headerOriginalRoutingKey = "x-original-routing-key"
	metadataAppID            = "_amqp_app_id"
	metadataContentEncoding  = "_amqp_content_encoding"
	metadataContentType      = "_amqp_content_type"
	metadataCorrelationID    = "_amqp_correlation_id"
	metadataDeliveryMode     = "_amqp_delivery_mode"
	metadataExchange         = "_amqp_exchange"
	metadataMessageID        = "_amqp_message_id"
	metadataPriority         = "_amqp_priority"
	metadataReplyTo          = "_amqp_reply_to"
	metadataRoutingKey       = "_amqp_routing_key"
	metadataTimestamp        = "_amqp_timestamp"
	metadataType             = "_amqp_type"
	metadataUserID           = "_amqp_user_id"
)

// IsReserved reports whether key is in the metadata's own namespace. A header
// of such a name is kept for copies but not shown: it could pose as a property.
func IsReserved(key string) bool { return strings.HasPrefix(key, "_amqp_") }

// Unmarshal is millrace.Marshaler's, into a message that has no metadata yet. It
// leaves d as it is, and shares its body.
//
// A zero message saves the two channels that message.NewMessage makes. Ack and
// Nack work on it, but nothing can wait for them: Acked and Nacked are nil until then.
func Unmarshal(d *amqp.Delivery, msg *message.Message) {
	headers, body := Unspill(d.Headers, d.Body)
	msg.UUID, msg.Payload = d.MessageId, body
	if d.ReplyTo != "" || len(headers) > 3 { // too much for a small map
		msg.Metadata = make(message.Metadata, len(headers)+10)
	} else if msg.Metadata == nil {
		msg.Metadata = message.Metadata{}
	}
	md := msg.Metadata

	origin := Origin{MessageID: d.MessageId}
	var typed amqp.Table
	for key, value := range headers {
		if key == MetadataOrigin || key == MetadataTypes || key == MetadataArrived {
			continue // another marshaler sent them on; nested, they would double with each hop
		}
		if IsLadder(key) {
			continue
		}
		text, isString := value.(string)
		if !isString {
			text = Text(value)
		}
		reserved := IsReserved(key)
		if reserved || !isString && !IsLeftover(key) || key == HeaderUUID && text == "" {
			if typed == nil {
				typed = amqp.Table{}
			}
			typed[key] = value
		}
		switch {
		case key == HeaderUUID:
			origin.IDInHeader = true
			msg.UUID = cmp.Or(text, d.MessageId)
		case !reserved:
			md[key] = text
		}
	}
	if typed != nil {
		md[MetadataTypes] = Encode(typed)
	}
	readProperties(d, md)
	noteArrival(md, body)
	noteServed(md)

	origin.ID = msg.UUID
	origin.Exchange, origin.Key = firstRoute(d, headers, md)
	md[metadataExchange], md[metadataRoutingKey] = origin.Exchange, origin.Key
	md[MetadataOrigin] = origin.String()
}

// firstRoute sees through a delay, and the hop by which a retry returns to its queue.
func firstRoute(d *amqp.Delivery, headers amqp.Table, md message.Metadata) (exchange, key string) {
	if exchange, key = BeforeLadder(d.Exchange, d.RoutingKey, headers); exchange != "" {
		return exchange, key
	}
	if first, ok := md[headerOriginalRoutingKey]; ok && md[headerWorkQueue] == key {
		return md[headerOriginalExchange], first
	}
	for _, death := range Deaths(headers) {
		if death.Queue == key && death.Reason == Rejected {
			return BeforeLadder(death.Exchange, death.Key, headers)
		}
	}
	return "", key
}

func readProperties(d *amqp.Delivery, md message.Metadata) {
	set := func(key, value string) {
		if value != "" {
			md[key] = value
		}
	}
	set(metadataContentType, d.ContentType)
	set(metadataContentEncoding, d.ContentEncoding)
	set(metadataCorrelationID, d.CorrelationId)
	set(metadataReplyTo, d.ReplyTo)
	set(metadataMessageID, d.MessageId)
	set(metadataType, d.Type)
	set(metadataAppID, d.AppId)
	set(metadataUserID, d.UserId)
	set(headerOriginalExpiration, d.Expiration)
	if d.Priority != 0 {
		md[metadataPriority] = strconv.Itoa(int(d.Priority))
	}
	if !d.Timestamp.IsZero() {
		md[metadataTimestamp] = Text(d.Timestamp)
	}
	if d.DeliveryMode != amqp.Persistent {
		md[metadataDeliveryMode] = strconv.Itoa(int(d.DeliveryMode))
	}
}
