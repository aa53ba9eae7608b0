// Package consume takes deliveries from RabbitMQ and answers for them. The router
// and the two subscribers are faces of it. It decides nothing: it tells package
// machine what happens, and does what that says.
//
// A [Group] has one connection for each shard, and any number of feeds. A [Feed]
// is one machine with these parts around it, each of which uses only those above it:
//
//	stepper   the machine's lock and its alarm
//	queue     one priority level on one shard: its layout, messages and copies
//	notebook  reads and writes the notes of an ordered queue
//	channel   a goroutine that reads one AMQP channel, and carries out its actions in order
//	run       a middleware's control over one delivery
//	waits     the runs that wait for a permit or a batch
//	outlet    how a message reaches the application: by a call, or through Messages
//	workers   the goroutines that do so
//	watcher   a goroutine that asks the broker what it sends no notice of
//	startup   when Open and Begin return
//	source    a goroutine that keeps a work channel open
//	feed      gives each action to the part that it is for
//
// Whichever goroutine has news takes the stepper's lock, and steps the machine.
// Under that lock nothing waits, and neither the broker nor the user is called.
package consume
