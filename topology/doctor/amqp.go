package doctor

import (
	"cmp"
	"context"
	"fmt"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/management"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const defaultConnectTimeout = 4 * time.Second

// greeting is what a broker tells an AMQP client that connects.
type greeting struct {
	version    string
	channelMax int // 0 if it is unknown
}

// withAMQP gives a broker that is down one attempt's time.
func withAMQP(ctx context.Context, c millrace.Connection, use func(*link.Conn) error) error {
	dialling, cancel := context.WithTimeout(ctx, cmp.Or(c.ConnectTimeout, defaultConnectTimeout))
	defer cancel()
	conn, err := link.Dial(dialling, c)
	if err != nil {
		return fmt.Errorf("cannot connect to %s: %w", c, err)
	}
	defer context.AfterFunc(ctx, conn.Abort)()
	defer conn.Close()
	return use(conn)
}

func greet(ctx context.Context, c millrace.Connection) (g greeting, err error) {
	err = withAMQP(ctx, c, func(conn *link.Conn) error {
		g = greeting{version: wire.Text(conn.Properties["version"]), channelMax: int(conn.Config.ChannelMax)}
		return nil
	})
	return g, err
}

// checkChannels goes by the queue that needs most: a router opens further connections for further queues.
func checkChannels(g greeting, config Config, b *Broker) []millrace.Hazard {
	const usual = 2047
	needed := 2 // one for each priority level, and one to declare and to read depths
	for _, q := range config.Queues {
		needed = max(needed, len(q.Layout.Levels())+1)
	}
	switch {
	case g.channelMax == 0 || g.channelMax >= usual:
	case g.channelMax < needed:
		return []millrace.Hazard{{
			Kind: millrace.HazardLimit, Severity: critical,
			Text: fmt.Sprintf("a connection may have %d channels, and a consumer cannot start with fewer than %d", g.channelMax, needed),
			Fix:  fmt.Sprintf("set channel_max = %d in each node's rabbitmq.conf and restart it, and raise any ChannelMax in the Connection", usual),
		}}
	default:
		b.note("A connection may have %d channels (channel_max), so a router with many queues opens further connections", g.channelMax)
	}
	return nil
}

// checkByAMQP finds the queues and exchanges that are missing. A passive declaration changes nothing.
func checkByAMQP(ctx context.Context, config Config, b *Broker) (hazards []millrace.Hazard) {
	if len(config.Queues) == 0 {
		b.skip("Whether any queue exists: AMQP cannot list them, so name some")
		return nil
	}
	v := &vhost{name: b.Vhost, queues: map[string]*queue{}, exchanges: map[string]management.Exchange{}}
	err := withAMQP(ctx, config.Connection, func(conn *link.Conn) error {
		for _, work := range config.Queues {
			l := &layout{name: work.Layout.Name, work: work, required: required(v, work)}
			l.work.Layout = work.Layout.WithDefaults()
			if err := lookFor(conn, l.required, v, b); err != nil {
				return err
			}
			if hazards = append(hazards, checkMissing(v, l)...); work.Discover {
				b.skip("Side queues, which AMQP finds only if the layout is given")
			}
		}
		return nil
	})
	if err != nil {
		b.skip("Whether the queues exist: %s", oneLine(err))
	}
	return hazards
}

// lookFor adds to v what exists of the plan. What the account may not ask about is taken to exist.
func lookFor(conn *link.Conn, plan topology.Plan, v *vhost, b *Broker) error {
	var failure error
	exists := func(declare func(*amqp.Channel) error) (found, certain bool) {
		channel, err := conn.Channel()
		if err == nil {
			defer channel.Close()
			err = declare(channel)
		}
		switch e, _ := errtype.As[*amqp.Error](err); {
		case err == nil, e != nil && e.Code == amqp.ResourceLocked:
			return true, true
		case e != nil && e.Code == amqp.NotFound:
			return false, true
		case e != nil && e.Code == amqp.AccessRefused:
			b.skip("Whether the queues and exchanges exist on which the account has no permission")
		default:
			failure = cmp.Or(failure, err)
		}
		return true, false
	}
	for _, q := range plan.Queues {
		found, certain := exists(func(ch *amqp.Channel) error {
			_, err := ch.QueueDeclarePassive(q.Name, true, false, false, false, nil)
			return err
		})
		if found {
			v.queues[q.Name] = &queue{}
		}
		if found && certain {
			addOnce(&b.Queues, q.Name)
		}
	}
	for _, e := range plan.Exchanges {
		if found, _ := exists(func(ch *amqp.Channel) error {
			return ch.ExchangeDeclarePassive(e.Name, "", true, false, false, false, nil)
		}); found {
			v.exchanges[e.Name] = management.Exchange{Name: e.Name}
		}
	}
	return failure
}
