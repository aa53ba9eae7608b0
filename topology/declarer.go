package topology

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/wire"
)

// declarer carries out a plan on the broker.
type declarer struct {
	channel *amqp091.Channel

	// open replaces a channel that a refusal has closed. It is nil when the
	// channel is borrowed, and then the first refusal is final.
	open func() (*amqp091.Channel, error)
}

func (d *declarer) apply(plan Plan, mode DeclareMode) error {
	// Checks come first, so that a misspelt name leaves nothing behind.
	if err := d.verify(plan, mode); err != nil {
		return err
	}
	if err := d.checkTypes(plan, mode); err != nil || mode == VerifyOnly {
		return err
	}
	for _, exchange := range plan.Exchanges {
		if err := d.declareExchange(exchange, plan.onlyFeedsWork(exchange)); err != nil {
			return err
		}
	}
	if err := d.bind(plan.Bindings, func(to string) bool { return to == "" }); err != nil { // those between exchanges
		return err
	}
	bound := []string{""}
	for _, queue := range plan.Queues {
		if err := d.declareQueue(queue); err != nil {
			return err
		}
		if queue.Role == RoleWork {
			continue
		}
		if err := d.bind(plan.Bindings, func(to string) bool { return to == queue.Name }); err != nil {
			return err
		}
		bound = append(bound, queue.Name)
	}
	// Messages start to flow only when everything they may need is in place.
	return d.bind(plan.Bindings, func(to string) bool { return !slices.Contains(bound, to) })
}

// verify checks what must already exist, and reports all that is missing.
func (d *declarer) verify(plan Plan, mode DeclareMode) error {
	var required []resource
	for _, queue := range plan.Queues {
		// The subscriber can do without a suspects queue.
		if queue.Existing || (mode == VerifyOnly && queue.Role != RoleSuspects) {
			required = append(required, resource{queueResource, queue.Name})
		}
	}
	for _, exchange := range plan.Exchanges {
		if exchange.Existing || mode == VerifyOnly {
			required = append(required, resource{exchangeResource, exchange.Name})
		}
	}

	var problems []error
	for _, r := range required {
		err := d.check(r, mode)
		if r.kind == exchangeResource && mode != VerifyOnly && d.open != nil && refusal(err, amqp091.AccessRefused) != nil {
			continue // some versions want configure for the check, and binding shows as much
		}
		if err != nil {
			problems = append(problems, err)
			if d.open == nil || !errors.Is(err, ErrMissing) {
				break
			}
		}
	}
	return errors.Join(problems...)
}

// checkTypes looks at what is not declared with a type. A borrowed channel is of no use for that.
func (d *declarer) checkTypes(plan Plan, mode DeclareMode) error {
	if d.open == nil {
		return nil
	}
	d.close() // the account may have few channels
	for _, exchange := range plan.Exchanges {
		if exchange.Existing {
			if err := checkKind(d.open, exchange); err != nil {
				return err
			}
		}
	}
	return refuseStreams(d.open, plan, mode)
}

func (d *declarer) check(r resource, mode DeclareMode) error {
	err := d.call(func(ch *amqp091.Channel) error {
		// A passive declaration looks at the name alone.
		if r.kind == exchangeResource {
			return ch.ExchangeDeclarePassive(r.name, "", true, false, false, false, nil)
		}
		_, err := ch.QueueDeclarePassive(r.name, true, false, false, false, nil)
		return err
	})
	return explainCheck(r, mode, err)
}

func (d *declarer) declareQueue(queue PlannedQueue) error {
	if queue.Existing {
		return nil
	}
	err := d.call(func(ch *amqp091.Channel) error {
		_, err := ch.QueueDeclare(queue.Name, true, false, false, false, queue.Arguments)
		return err
	})
	if conflict := asConflict(resource{queueResource, queue.Name}, err); conflict != nil {
		switch {
		case conflict.Existing == `"stream"`:
			conflict.Fix = wire.StreamFix
		case queue.Arguments == nil && conflict.Argument == argQueueType && conflict.Existing != `"quorum"` && d.open != nil:
			// It was made before the virtual host got a default type.
			queue.Arguments = map[string]any{argQueueType: Classic.String()}
			return d.declareQueue(queue)
		default:
			conflict.Fix = queueFix(queue.Role, conflict.Argument)
		}
		return conflict
	}
	needs := "configure on it"
	if exchange, ok := queue.Arguments[argDeadLetterExchange].(string); ok {
		if exchange == "" {
			exchange = "amq.default" // The default exchange's name in permissions.
		}
		needs = fmt.Sprintf("configure and read on it, and write on exchange %q", exchange)
	}
	return explain(fmt.Sprintf("declaring queue %q", queue.Name), needs, err)
}

// bind makes those of the bindings whose queue is chosen.
func (d *declarer) bind(bindings []PlannedBinding, chosen func(queue string) bool) error {
	for _, b := range bindings {
		if chosen(b.Queue) {
			if err := d.bindOne(b); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *declarer) bindOne(b PlannedBinding) error {
	to := resource{queueResource, b.Queue}
	if b.ToExchange != "" {
		to = resource{exchangeResource, b.ToExchange}
	}
	err := d.call(func(ch *amqp091.Channel) error {
		if b.ToExchange != "" {
			return ch.ExchangeBind(b.ToExchange, b.Key, b.Exchange, false, b.Arguments)
		}
		return ch.QueueBind(b.Queue, b.Key, b.Exchange, false, b.Arguments)
	})
	return explain(fmt.Sprintf("binding %v to exchange %q", to, b.Exchange), "write on the "+to.kind+" and read on exchange "+b.Exchange, err)
}

func (d *declarer) call(method func(*amqp091.Channel) error) error {
	if d.channel == nil {
		ch, err := d.open()
		if err != nil {
			return fmt.Errorf("opening a channel: %w", err)
		}
		d.channel = ch
	}
	err := method(d.channel)
	if err != nil {
		d.close()
	}
	return err
}

// close closes the channel, unless it is borrowed.
func (d *declarer) close() {
	if d.open != nil && d.channel != nil {
		_ = d.channel.Close() // Every call has been answered, so nothing depends on this.
		d.channel = nil
	}
}
