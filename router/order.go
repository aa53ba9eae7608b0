package router

import "github.com/ThreeDotsLabs/watermill/message"

// Order makes a message start only after every earlier one of its key has succeeded
// or been parked, through retries, crashes and deploys. A fault may repeat a key's
// last messages, and never skips one. Different keys run side by side.
//
// The queue is declared with a single active consumer, so one replica handles it
// and the others stand by. A failed message waits in the process, unacked and
// without a worker, and its followers wait behind it, up to [Consumer.Prefetch].
// On a queue that others declared, the order holds within the process.
type Order struct {
	// Key names the messages that are to be kept in order. It is called once for
	// each delivery, one at a time and outside the timeout, so it must be quick, and
	// must not write to the payload. A message whose key is empty has no order, and
	// one that makes Key panic is parked. Default: the whole queue is one key.
	Key func(msg *message.Message) string

	// Block makes a key wait for ever rather than pass a message that failed. What
	// would have been parked, permanent errors too, is tried again at the last of
	// the delays until it succeeds or the handler discards it. Default: it is parked,
	// and its followers go on.
	Block bool
}
