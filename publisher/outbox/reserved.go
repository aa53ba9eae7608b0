package outbox

import (
	"errors"
	"fmt"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/outgoing"
)

const (
	// No client can create an exchange with reservedPrefix.
	reservedPrefix = "amq."
	// Which have pluginPrefix, only the broker knows.
	pluginPrefix = "amq.rabbitmq."
)

// builtIn has the kind of each exchange that every vhost starts with.
var builtIn = map[string]string{
	"amq.direct": amqp.ExchangeDirect, "amq.fanout": amqp.ExchangeFanout, "amq.topic": amqp.ExchangeTopic,
	"amq.headers": amqp.ExchangeHeaders, "amq.match": amqp.ExchangeHeaders,
}

// checkReserved refuses an exchange that cannot exist, or cannot be declared as m asks.
func checkReserved(m outgoing.Message) error {
	switch kind, exists := builtIn[m.Exchange]; {
	case exists && m.Declare != "" && m.Declare != kind:
		return fmt.Errorf("that is a %s exchange, and an event needs a topic exchange if it has a Key, else a fanout: use one of your own", kind)
	case !exists && strings.HasPrefix(m.Exchange, reservedPrefix) && !strings.HasPrefix(m.Exchange, pluginPrefix):
		return errors.New(`its exchange's name is reserved, and not one of the broker's own: use one that does not begin with "amq."`)
	}
	return nil
}
