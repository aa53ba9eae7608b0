package machine

import amqp "github.com/rabbitmq/amqp091-go"

// source is one work queue on one broker: its deliveries from their arrival to their answer.
type source interface {
	// The events of the same names.
	opened(carriesCount bool) *Channel
	closed(*Channel) // asked for or not
	begin()
	looked(l Look, stranded bool)
	receive(*amqp.Delivery, Key)
	held(*Delivery)
	finished(*Delivery, Outcome)

	// A step is prepare, then serve for each idle worker that it wants, then conclude.
	prepare()
	wantsWorker() bool
	serve()
	conclude()

	// ended reports whether a shutdown has closed its channels. shut lets go of
	// everything, whether or not it has.
	ended() bool
	shut()

	connected() bool // it has a work channel
	consumer() *window
	standby() bool              // another consumer may be the single active one
	hasWork(inBroker bool) bool // messages wait that it should settle
	waitsForTracing() bool
	describe(*Status)
}
