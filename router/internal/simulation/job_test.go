package simulation

import "time"

// job is a message, and what its handler does.
type job struct {
	at    time.Duration // when it is published
	level int
	key   string
	size  int // of its body in memory

	tenant    string        // its key for a rate limit
	duplicate bool          // the dedup store knows it
	within    time.Duration // after its publishing it must be handled, or known for a duplicate, unless that is 0

	takes    time.Duration
	kills    bool          // the process, when it has taken that long
	nacks    int           // so many runs end in a nack
	rejects  int           // and so many in a retry by rejection
	retries  int           // and so many, with an order, in a retry in place
	wait     time.Duration // before each of those
	held     time.Duration // after its handler, as its retry queue refuses it
	outlives time.Duration // its attempt, as an abandoned handler
	stumbles int           // so many attempts are retried at once, by the same worker
	spoils   bool          // a batch fails as a whole if it has this and another

	// The rest is what has become of it.
	id                      string
	fails                   bool // it had nacks or rejects to begin with
	workload                *workload
	copies                  int // in the broker
	runs, deaths, lostAlone int
	done                    bool // a handler has succeeded, or it was parked or dropped
	parked                  error
	starts, attempts        int // runs, with those that did not get to the handler; and calls of it
	calledAt                time.Duration

	// With an order.
	previous *job          // of its key
	failed   int           // attempts
	due      time.Duration // for the next
	returns  int           // to the queue, as of its last delivery
	blocked  bool          // it is not parked, but holds up its key
}

// forever is a number of nacks.
const forever = 1 << 30

var memory = make([]byte, 1<<20)

// body is short, but counts as its size.
func (j *job) body() []byte { return memory[:0:j.size] }

// overlong reports whether the broker can never take its ack.
func (j *job) overlong() bool { return j.takes >= j.workload.ConsumerTimeout }

// budget is more time than all its runs should need.
func (j *job) budget() time.Duration {
	if j.nacks == forever {
		return time.Second
	}
	if j.kills { // a busy process puts it off for longer each time
		return 5*time.Hour + 100*j.workload.delay()
	}
	each := j.takes + j.held + j.outlives + j.wait + 2*time.Second + j.workload.delay()
	return 4 * time.Duration(1+j.nacks+j.rejects+j.retries+j.stumbles) * each
}
