package delivery

import amqp "github.com/rabbitmq/amqp091-go"

// WatchDelays is set by package publisher. If publisher is one of its own, it has that
// watch the delay queues by which a message with these headers came from a shard. It does not wait.
var WatchDelays func(publisher any, shard, queue string, headers amqp.Table)
