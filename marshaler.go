package millrace

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// Marshaler converts between Watermill messages and AMQP. It meets
// watermill-amqp's Marshaler interface, and reads and writes what that
// package's default marshaler does.
//
// Every header becomes metadata: strings and bytes as they are, numbers and
// booleans in decimal and as true or false, times in RFC 3339, tables and
// arrays as JSON. Properties become the Metadata keys of this package.
//
// A received message that is sent on keeps the types of the headers that were
// not changed. A new message (one with another UUID) that is given a copy of
// its metadata has only strings, so that plain Watermill can read it, and none
// of the first message's retries and failures.
type Marshaler struct{}

// Unmarshal never fails. The message's UUID is Watermill's header, else the
// AMQP message id, else empty.
func (Marshaler) Unmarshal(d amqp.Delivery) (*message.Message, error) {
	d.Headers, d.Body = wire.Unspill(d.Headers, d.Body)
	msg := message.NewMessage(d.MessageId, d.Body)
	if d.ReplyTo != "" || len(d.Headers) > 3 { // too much for a small map
		msg.Metadata = make(message.Metadata, len(d.Headers)+10)
	}
	md := msg.Metadata

	origin := wire.Origin{MessageID: d.MessageId}
	var typed amqp.Table
	for key, value := range d.Headers {
		if key == metadataOrigin || key == metadataTypes {
			continue // another marshaler sent them on; nested, they would double with each hop
		}
		if wire.IsLadder(key) {
			continue
		}
		text, isString := value.(string)
		if !isString {
			text = wire.Text(value)
		}
		reserved := isReserved(key)
		if reserved || !isString && !wire.IsLeftover(key) || key == wire.HeaderUUID && text == "" {
			if typed == nil {
				typed = amqp.Table{}
			}
			typed[key] = value
		}
		switch {
		case key == wire.HeaderUUID:
			origin.IDInHeader = true
			msg.UUID = cmp.Or(text, d.MessageId)
		case !reserved:
			md[key] = text
		}
	}
	if typed != nil {
		md[metadataTypes] = wire.Encode(typed)
	}
	readProperties(&d, md)
	if served := wire.Delay(md); served != "" {
		md[wire.MetadataDelayServed] = served
	}

	origin.ID = msg.UUID
	origin.Exchange, origin.Key = firstRoute(&d, md)
	md[MetadataExchange], md[MetadataRoutingKey] = origin.Exchange, origin.Key
	md[metadataOrigin] = origin.String()
	return msg, nil
}

// firstRoute sees through a delay, and the hop by which a retry returns to its queue.
func firstRoute(d *amqp.Delivery, md message.Metadata) (exchange, key string) {
	if exchange = beyondLadder(d.Exchange, d.Headers); exchange != "" {
		return exchange, d.RoutingKey
	}
	if key, ok := md[HeaderOriginalRoutingKey]; ok && md[HeaderWorkQueue] == d.RoutingKey {
		return md[HeaderOriginalExchange], key
	}
	for _, death := range wire.Deaths(d.Headers) {
		if death.Queue == d.RoutingKey && death.Reason == wire.Rejected {
			return beyondLadder(death.Exchange, d.Headers), death.Key
		}
	}
	return "", d.RoutingKey
}

func beyondLadder(exchange string, headers amqp.Table) string {
	if ladder, ok := headers[wire.HeaderLadder].(string); ok && strings.HasPrefix(exchange, ladder+".") {
		return wire.Text(headers[wire.HeaderLadderExchange])
	}
	return exchange
}

// Marshal makes a persistent publishing. It fails on metadata that AMQP cannot
// carry, and leaves out what the broker added on delivery, such as x-death.
func (Marshaler) Marshal(msg *message.Message) (amqp.Publishing, error) {
	md := msg.Metadata
	origin, received := wire.ParseOrigin(md[metadataOrigin])
	same := received && origin.ID == msg.UUID
	inherited := received && !same

	headers := make(amqp.Table, len(md)+1)
	for key, value := range md {
		switch {
		case isReserved(key), wire.IsLeftover(key), inherited && wire.IsHistory(key):
		case key != "CC" && key != "BCC":
			headers[key] = value
		case !received:
			return amqp.Publishing{}, fmt.Errorf("millrace: the broker reads metadata %q as extra routing keys: use another name", key)
		}
	}
	if !same || origin.IDInHeader {
		headers[wire.HeaderUUID] = msg.UUID
	}
	if same {
		restoreTypes(headers, md[metadataTypes])
		if cc, ok := md["CC"]; ok {
			headers[HeaderOriginalCC] = cc
		}
		if user := md[MetadataUserID]; user != "" {
			headers[HeaderOriginalUserID] = user
		}
	}

	p := amqp.Publishing{Headers: headers, Body: msg.Payload}
	if err := writeProperties(md, &p); err != nil {
		return amqp.Publishing{}, err
	}
	if inherited {
		p.DeliveryMode = amqp.Persistent
		if p.MessageId == origin.MessageID {
			p.MessageId = ""
		}
	}
	if !same && p.DeliveryMode > amqp.Persistent {
		return amqp.Publishing{}, badProperty(MetadataDeliveryMode, md[MetadataDeliveryMode], "1 for transient or 2 for persistent")
	}
	if !same && p.MessageId == "" && len(msg.UUID) <= wire.MaxShortString {
		p.MessageId = msg.UUID
	}
	if err := wire.Fit(&p, wire.DefaultFrameMax); err != nil {
		return amqp.Publishing{}, fmt.Errorf("millrace: %w", err)
	}
	return p, nil
}

// Destination returns the given exchange and routing key, each overridden by
// [MetadataExchange] or [MetadataRoutingKey] if the application set it. Values
// that merely came with a delivery override nothing: a message that is
// forwarded, or given a copy of the metadata, does not go back where it came from.
func (Marshaler) Destination(msg *message.Message, exchange, key string) (string, string) {
	origin, received := wire.ParseOrigin(msg.Metadata[metadataOrigin])
	if set, ok := msg.Metadata[MetadataExchange]; ok && (!received || set != origin.Exchange) {
		exchange = set
	}
	if set, ok := msg.Metadata[MetadataRoutingKey]; ok && (!received || set != origin.Key) {
		key = set
	}
	return exchange, key
}

func restoreTypes(headers amqp.Table, encoded string) {
	if encoded == "" {
		return
	}
	typed, _ := wire.Decode(encoded) // if it was tampered with, the headers stay strings
	for key, value := range typed {
		hidden := isReserved(key) || key == wire.HeaderUUID // not in the metadata, so not changed
		if text, ok := headers[key].(string); hidden || ok && text == wire.Text(value) {
			headers[key] = value
		}
	}
}

// watermill-amqp replaces a message's context after Unmarshal, so what Marshal
// must know of the delivery has to travel in the metadata.
const (
	metadataOrigin = wire.MetadataOrigin
	metadataTypes  = "_amqp_header_types"
)

// isReserved reports whether key is in the metadata's own namespace. A header
// of such a name is kept for copies but not shown: it could pose as a property.
func isReserved(key string) bool { return strings.HasPrefix(key, "_amqp_") }
