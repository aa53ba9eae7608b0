// Package simulation has only tests. They drive package machine through seeded
// histories, on a clock of their own, and check what the consumer promises.
//
//	clock      the events that are to come
//	broker     a model of RabbitMQ's queues, which honest_test.go compares with the real one
//	job        a message, and what its handler does
//	scenario   the queues, jobs and faults of one history
//	promises   what must hold
//	order      all that, for queues with keys
//	attempt    a run's way through the dedup store and the rate limit
//	rate       what must hold under a limit
//	granter    the network of a shared limit, with the real askers and granters
//	batch      the calls for a batch, and what must hold for it
//	channel    the network between a machine and the broker
//	feed       the driver of one machine
//	process    one life of a replica
//	world      a history from its start to its end
//
// A failure prints its seed. To see that history step by step:
//
//	go test ./router/internal/simulation -run 'TestHistories/NAME' -seed SEED -v
package simulation
