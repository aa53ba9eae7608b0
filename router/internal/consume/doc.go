// Package consume takes deliveries from the broker and answers for them. The
// router and the subscriber are two faces of it.
//
// # Goroutines
//
// A [Group] has one connection for each shard, and any number of feeds. A [Feed] has a pool of
// workers, and a consumer for each priority level on each shard. Each consumer has an owner
// goroutine (loop.go), which alone touches its channel, backlog and
// counters. The owner starts a goroutine for each delivery that a worker takes
// (carry.go), one for a suspect's solitary run (trial.go), and one that checks
// the topology (watch.go), and waits for them all before it ends. They, and
// every other caller, reach it only through its mailbox, which never blocks.
//
// No lock is held while another is taken, or while the broker or the user is called.
package consume
