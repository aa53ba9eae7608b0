package outbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	wamqp "github.com/ThreeDotsLabs/watermill-amqp/v3/pkg/amqp"
	"github.com/ThreeDotsLabs/watermill/message"
	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/outgoing"
	"github.com/millrace-go/millrace/internal/wire"
)

// checkWatermill is for a config whose Watermill is set.
func checkWatermill(config Config) error {
	switch cfg := config.Watermill; {
	case config.Exchange != "":
		return errors.New("Config.Exchange and Config.Watermill are both set, and the second names the exchange: leave Exchange out")
	case config.AllowUnroutable && cfg.Publish.Mandatory:
		return errors.New("Config.AllowUnroutable contradicts Config.Watermill.Publish.Mandatory: leave one of them out")
	case cfg.Publish.Immediate:
		return errors.New("Config.Watermill.Publish.Immediate is set, which RabbitMQ does not implement: set it to false")
	case cfg.Exchange.Internal:
		return errors.New("Config.Watermill.Exchange.Internal is set, and no client may publish to such an exchange: set it to false")
	case cfg.ValidatePublisherWithConnection() != nil:
		return errors.New("Config.Watermill needs a Marshaler, Exchange.GenerateName and Publish.GenerateRoutingKey: start from a preset, such as amqp.NewDurablePubSubConfig")
	}
	return nil
}

// rowOfWatermill applies [Config.Watermill] now, so that any relay can send the row without it.
func (t *Tx) rowOfWatermill(ctx context.Context, topic string, msg *message.Message) (row, error) {
	cfg, own := t.outbox.config.Watermill, msg.Copy()
	own.SetContext(msg.Context())
	t.stamp(ctx, own.Metadata)
	orderKey := millrace.OrderKey(own)
	publishing, err := cfg.Marshaler.Marshal(own)
	if err != nil {
		return row{}, fmt.Errorf("marshaling it: %w", err)
	}
	m := outgoing.Message{Exchange: cfg.Exchange.GenerateName(topic), RoutingKey: cfg.Publish.GenerateRoutingKey(topic)}
	if m.Message, err = messageOf(msg.UUID, &publishing); err != nil {
		return row{}, err
	}
	if relayMayDeclare(cfg, m.Exchange) {
		m.Declare = cfg.Exchange.Type
	}
	r, err := t.WithOrderKey(orderKey).rowOf(ctx, m) // the marshaler may have dropped the key's header
	r.allowUnroutable = !cfg.Publish.Mandatory
	return r, err
}

// relayMayDeclare reports whether a relay would make just the exchange that cfg's subscribers
// declare. They would fail on any other, so the message then waits for one of them. A mandatory
// message has to anyway, and a relay sends nothing as mandatory whose exchange it declares.
func relayMayDeclare(cfg *wamqp.Config, exchange string) bool {
	_, standard := cfg.TopologyBuilder.(*wamqp.DefaultTopologyBuilder)
	x := cfg.Exchange
	return exchange != "" && !strings.HasPrefix(exchange, reservedPrefix) && !cfg.Publish.Mandatory &&
		standard && x.Durable && !x.AutoDeleted && len(x.Arguments) == 0 &&
		slices.Contains([]string{amqp.ExchangeDirect, amqp.ExchangeFanout, amqp.ExchangeTopic, amqp.ExchangeHeaders}, x.Type)
}

// messageOf returns the message that [millrace.Marshaler] turns into p. It has the form of a
// received one, to which that adds nothing, and whose headers keep their types.
func messageOf(id string, p *amqp.Publishing) (*message.Message, error) {
	if p.UserId != "" {
		return nil, errors.New("the marshaler sets UserId, which a relay cannot send: put the user in a header")
	}
	if err := p.Headers.Validate(); err != nil {
		return nil, fmt.Errorf("the marshaler's headers: %w", err)
	}
	headers, err := wire.Decode(wire.Encode(p.Headers)) // as the relay will see them
	if err != nil {
		return nil, fmt.Errorf("a header has a name of over %d bytes, nests over %d deep or has over %d items", wire.MaxShortString, wire.MaxDepth, wire.MaxItems)
	}
	msg, typed := message.NewMessage(id, p.Body), amqp.Table{}
	for name, value := range headers {
		if name == "CC" || name == "BCC" {
			return nil, fmt.Errorf("it has the header %s, whose extra routing keys a relay cannot send: publish it once for each", name)
		}
		hidden := wire.IsReserved(name) || name == wire.HeaderUUID
		if _, isString := value.(string); hidden || !isString {
			typed[name] = value
		}
		if !hidden {
			msg.Metadata[name] = wire.Text(value)
		}
	}
	notes := map[string]string{
		wire.MetadataOrigin: wire.Origin{ID: id}.String(), wire.MetadataTypes: wire.Encode(typed), wire.MetadataVerbatim: "true",

		millrace.MetadataContentType: p.ContentType, millrace.MetadataContentEncoding: p.ContentEncoding,
		millrace.MetadataCorrelationID: p.CorrelationId, millrace.MetadataReplyTo: p.ReplyTo, millrace.MetadataMessageID: p.MessageId,
		millrace.MetadataType: p.Type, millrace.MetadataAppID: p.AppId, millrace.MetadataExpiration: p.Expiration,
		millrace.MetadataPriority: strconv.Itoa(int(p.Priority)), millrace.MetadataDeliveryMode: strconv.Itoa(int(p.DeliveryMode)),
	}
	if !p.Timestamp.IsZero() {
		notes[millrace.MetadataTimestamp] = strconv.FormatInt(p.Timestamp.Unix(), 10)
	}
	for name, value := range notes {
		if value != "" {
			msg.Metadata[name] = value
		}
	}
	return msg, nil
}
