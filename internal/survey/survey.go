package survey

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

// A listing that was slow to read is used again for ten times as long, within these bounds.
const (
	slowListing   = 250 * time.Millisecond
	maxListingAge = 30 * time.Second
)

// Surveyor surveys one vhost, on all its shards. It holds nothing that needs closing, and is
// safe for concurrent use.
type Surveyor struct {
	api api

	turn   chan struct{} // guards what follows, so that visitors who come together share a listing
	listed *vhost        // nil if no shard answered
	failed error
	until  time.Time // whoever has come before it gets the same answer
}

// New returns a surveyor that uses AMQP alone if management is nil.
func New(conn millrace.Connection, management *deadletter.Management) *Surveyor {
	return &Surveyor{api: api{conn, management}, turn: make(chan struct{}, 1)}
}

// Request says what to survey.
type Request struct {
	// Queues are named by the user. A dead-letter queue is looked for unless its name is given,
	// and retry queues are those of the layout unless the API shows them.
	Queues []topology.Queue

	// All adds every dead-letter queue that the API shows.
	All bool

	// Known are entries that All has found before. They stay while the API cannot be read.
	Known []Entry

	// Ladder is shown among the waits, if it exists. With All, so is every other.
	Ladder *topology.Ladder

	// Settle waits some seconds for new statistics, if those alone can tell whether someone
	// holds dead letters.
	Settle bool

	// Patience is how long to wait for a broker that is down. Default: 10 s.
	Patience time.Duration

	// APITimeout bounds each reading of the API, so that AMQP is left its time. Default: 1 minute.
	APITimeout time.Duration
}

// Survey is what was found.
type Survey struct {
	// Entries are in the order of the request, and then come those that All found, by name.
	Entries []Entry

	// Waits are the entries' retry queues, the ladders' queues, and with All, all others.
	Waits []Wait

	// Doubts are the queues with messages that All has passed over.
	Doubts []Doubt

	// Trouble matches [ErrNoAPI] if the API, or that of some shard, was not read.
	Trouble error

	// IsListed says that some shard's API was read.
	IsListed bool
}

// Doubt is a queue that may hold dead letters, or may be a work queue.
type Doubt struct {
	Name, Why string
	Messages  int
}

// Take fails only if AMQP does.
func (s *Surveyor) Take(ctx context.Context, request Request) (*Survey, error) {
	b, err := dial(ctx, s.api.conn, request.Patience)
	if err != nil {
		return nil, err
	}
	defer b.close()
	request.APITimeout = cmp.Or(request.APITimeout, time.Minute)
	t := &taking{Request: request, ctx: ctx, api: s.api, brokers: b, counts: map[string]Count{}}
	if t.vhost, t.Trouble = s.list(ctx, request.APITimeout); t.vhost != nil {
		t.IsListed = true
	} else {
		t.vhost = newVhost(nil)
	}
	for _, step := range []func() error{t.findRoles, t.findEntries, t.findWaits, t.measure, t.findHolders} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return &t.Survey, nil
}

// Schedulers returns the names of the schedulers' queues, also beside an error for some shard.
func (s *Surveyor) Schedulers(ctx context.Context) ([]string, error) {
	v, err := s.list(ctx, time.Minute)
	if v == nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(v.names), func(name string) bool { return !v.isScheduler(v.queues[name]) }), err
}

func (s *Surveyor) list(ctx context.Context, timeout time.Duration) (*vhost, error) {
	came := time.Now()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	began := time.Now()
	if came.Before(s.until) {
		return s.listed, s.failed
	}
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	listings, err := s.api.list(bounded)
	if s.listed, s.failed = nil, err; len(listings) > 0 {
		s.listed = newVhost(listings)
	}
	switch took := time.Since(began); {
	case ctx.Err() != nil: // which tells nothing to those who wait
	case err != nil: // the API may be back at the next look
		s.until = time.Now()
	case took > slowListing:
		s.until = time.Now().Add(min(10*took, maxListingAge))
	}
	return s.listed, s.failed
}

// taking is one survey on its way.
type taking struct {
	Request
	Survey
	ctx     context.Context
	api     api
	brokers *brokers
	vhost   *vhost // empty without the API
	roles   *roles
	counts  map[string]Count
}

// isComplete reports whether a queue that is not listed does not exist.
func (t *taking) isComplete() bool { return t.Trouble == nil }

// count asks about those that it has not asked about yet.
func (t *taking) count(names ...string) error {
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { _, known := t.counts[name]; return known })
	slices.Sort(names)
	counts, err := t.brokers.countAll(slices.Compact(names))
	for name, c := range counts {
		if q := t.vhost.queues[name]; q != nil {
			c.Exists, c.Unknown = c.Exists || c.Refused, c.Unknown || c.Exists && q.hasNoMajority
		}
		t.counts[name] = c
	}
	return err
}

// findRoles counts consumers over AMQP, since the API's statistics lag or are off.
func (t *taking) findRoles() error {
	var names []string
	for _, q := range t.vhost.queues {
		if t.All && t.vhost.matters(q) {
			names = append(names, q.Name)
		}
	}
	for _, layout := range t.Queues {
		if q := t.vhost.queues[layout.Name]; q != nil {
			for _, near := range slices.Concat([]*queue{q}, q.targets, q.sources) {
				names = append(names, near.Name)
			}
		}
	}
	if err := t.count(names...); err != nil {
		return err
	}
	t.roles = newRoles(t.vhost, t.counts)
	return nil
}

// together calls work for each index below n, a few at a time, and returns the first error.
func together(n int, work func(i int) error) error {
	failures, slots := make([]error, n), make(chan struct{}, counters)
	var running sync.WaitGroup
	for i := range n {
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			failures[i] = work(i)
		})
	}
	running.Wait()
	return cmp.Or(failures...)
}
