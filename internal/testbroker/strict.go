package testbroker

import (
	"os"
	"strconv"
)

// What a strict node has: see [WithStrict].
const (
	// StrictDeadLetters is the operator's fanout exchange, and the queue behind it.
	StrictDeadLetters = "operator.dead"
	// StrictKey replaces the routing key of what is dead-lettered.
	StrictKey = "dead"
	// StrictChannels is the most channels that a connection may have.
	StrictChannels = 16
)

// WithStrict sets the node up as operators do. Each vhost has quorum as its default
// queue type, where the version has such a default, and a policy that gives every queue a
// dead-letter exchange and routing key. The number of channels is limited. A policy from
// [Node.SetPolicy] takes the place of that one.
//
// MILLRACE_TEST_STRICT=1 makes it the default for every node.
func WithStrict() Option { return func(o *options) { o.strict = true } }

// WithoutStrict is for a test that needs a node with RabbitMQ's defaults, whatever the environment says.
func WithoutStrict() Option { return func(o *options) { o.strict = false } }

// Strict reports whether the node is set up as [WithStrict] says.
func (n *Node) Strict() bool { return n.strict }

func strictByDefault() bool {
	strict, _ := strconv.ParseBool(os.Getenv("MILLRACE_TEST_STRICT"))
	return strict
}

// makeStrict does nothing on another node.
func (n *Node) makeStrict(vhost string) error {
	if !n.strict {
		return nil
	}
	return n.eval(nil, `Vhost = %s, Name = %s, Definition = %s,
		catch rabbit_vhost:update_metadata(Vhost, #{default_queue_type => <<"quorum">>}, <<"test">>),
		Exchange = rabbit_misc:r(Vhost, exchange, Name), Queue = rabbit_misc:r(Vhost, queue, Name),
		rabbit_exchange:declare(Exchange, fanout, true, false, false, [], <<"test">>),
		rabbit_amqqueue:declare(Queue, true, false, [{<<"x-queue-type">>, longstr, <<"classic">>}], none, <<"test">>),
		ok = rabbit_binding:add({binding, Exchange, <<>>, Queue, []}, <<"test">>),
		ok = rabbit_policy:parse_set(Vhost, <<"blanket">>, <<".*">>, Definition, <<"-1">>, <<"queues">>, <<"test">>)`,
		vhost, StrictDeadLetters, `{"dead-letter-exchange":"`+StrictDeadLetters+`","dead-letter-routing-key":"`+StrictKey+`"}`)
}
