package millrace

import (
	"fmt"
	"maps"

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
// its metadata has only strings, so that plain Watermill can read it. It has none
// of the first message's retries and failures, nor its reply-to, app id and
// timestamp, nor, with another body, its type, content type and encoding.
type Marshaler struct {
	// UUIDKey is where else producers and consumers keep the UUID: the name of a
	// header, for watermill-amqp's MessageUUIDHeaderKey, or [MetadataCorrelationID],
	// for its CorrelatingMarshaler. It is read first, and written too. Default: nowhere.
	UUIDKey string
}

// Unmarshal never fails. The message's UUID is Watermill's header, else the
// AMQP message id, else empty.
func (m Marshaler) Unmarshal(d amqp.Delivery) (*message.Message, error) {
	msg := message.NewMessage("", nil)
	wire.Unmarshal(&d, msg)
	if id := msg.Metadata[m.UUIDKey]; m.UUIDKey != "" && id != "" && id != msg.UUID {
		origin, _ := wire.ParseOrigin(msg.Metadata[wire.MetadataOrigin])
		msg.UUID, origin.ID = id, id
		msg.Metadata[wire.MetadataOrigin] = origin.String()
	}
	return msg, nil
}

// Marshal makes a persistent publishing. It fails on metadata that AMQP cannot
// carry, and leaves out what the broker added on delivery, such as x-death.
func (m Marshaler) Marshal(msg *message.Message) (amqp.Publishing, error) {
	origin, received := wire.ParseOrigin(msg.Metadata[wire.MetadataOrigin])
	same := received && origin.ID == msg.UUID
	inherited := received && !same
	md := m.outgoing(msg, same)

	headers := make(amqp.Table, len(md)+1)
	for key, value := range md {
		switch {
		case wire.IsReserved(key), wire.IsLeftover(key), inherited && wire.IsHistory(key):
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
		restoreTypes(headers, md[wire.MetadataTypes])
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

// outgoing returns the metadata that is true of msg, and leaves msg's own as it is.
func (m Marshaler) outgoing(msg *message.Message, same bool) message.Metadata {
	var outdated []string
	// A retry or a dead letter keeps its properties, whatever was done to its body.
	if _, isCopy := msg.Metadata[HeaderWorkQueue]; !same || !isCopy {
		outdated = wire.Outdated(msg.Metadata, msg.Payload, same)
	}
	if len(outdated) == 0 && m.UUIDKey == "" {
		return msg.Metadata
	}
	md := make(message.Metadata, len(msg.Metadata)+1)
	maps.Copy(md, msg.Metadata)
	for _, key := range outdated {
		if delete(md, key); key == MetadataReplyTo {
			delete(md, wire.HeaderDeadline) // that caller's
		}
	}
	if m.UUIDKey != "" {
		md[m.UUIDKey] = msg.UUID
	}
	return md
}

// Destination returns the given exchange and routing key, each overridden by
// [MetadataExchange] or [MetadataRoutingKey] if the application set it. Values
// that merely came with a delivery override nothing: a message that is
// forwarded, or given a copy of the metadata, does not go back where it came from.
func (Marshaler) Destination(msg *message.Message, exchange, key string) (string, string) {
	origin, received := wire.ParseOrigin(msg.Metadata[wire.MetadataOrigin])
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
		hidden := wire.IsReserved(key) || key == wire.HeaderUUID // not in the metadata, so not changed
		if text, ok := headers[key].(string); hidden || ok && text == wire.Text(value) {
			headers[key] = value
		}
	}
}
