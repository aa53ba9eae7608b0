package ui

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/millrace-go/millrace/internal/survey"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/deadletter"
)

const (
	surveyTimeout = 2 * time.Minute

	// foundAge is how long a queue is taken for a dead-letter queue without asking again.
	foundAge = 30 * time.Second
)

// surveyor knows which queues the page shows, and on which brokers they are.
type surveyor struct {
	brokers    []*broker // that of Config.Find first
	configured []*deadletter.Queue
	schedulers []string
	edits      *scheduleEdits
	opened     *lru.Cache[queueKey, *deadletter.Queue]
}

// broker is a vhost on which the page shows queues.
type broker struct {
	*survey.Surveyor
	config   deadletter.Config
	finds    bool // it is that of Config.Find
	queues   []*deadletter.Queue
	findings findings

	mu      sync.Mutex
	found   map[queueKey]*deadletter.Queue // nil until someone opens it
	layouts map[queueKey]topology.Queue
	entries []survey.Entry // those that were found
	foundAt time.Time
}

type queueKey struct{ work, dlq string }

func newSurveyor(halt context.Context, queues []*deadletter.Queue, find *deadletter.Config, schedulers []string) (*surveyor, error) {
	s := &surveyor{configured: queues, schedulers: slices.Clone(schedulers), edits: newScheduleEdits()}
	s.opened, _ = lru.New[queueKey, *deadletter.Queue](maxOpened) // fails only for a size below 1
	add := func(config deadletter.Config) *broker {
		if i := slices.IndexFunc(s.brokers, func(b *broker) bool { return b.serves(config) }); i >= 0 {
			return s.brokers[i]
		}
		b := &broker{Surveyor: survey.New(config.Connection, config.Management), config: config, found: map[queueKey]*deadletter.Queue{}}
		b.findings = findings{halt: halt, surveyor: b.Surveyor}
		s.brokers = append(s.brokers, b)
		return b
	}
	if find != nil {
		config := *find
		config.Queue, config.Management = topology.Queue{Name: "any"}, cmp.Or(config.Management, &deadletter.Management{})
		if _, err := deadletter.New(config); err != nil {
			return nil, fmt.Errorf("ui: Config.Find: %w", err)
		}
		add(config).finds = true
	}
	for _, q := range queues {
		b := add(q.Config())
		b.queues = append(b.queues, q)
	}
	if i := slices.Index(schedulers, ""); i >= 0 {
		return nil, fmt.Errorf("ui: Config.Schedulers[%d] is empty: give the scheduler's Config.Queue", i)
	}
	return s, nil
}

// wait returns when no doctor runs. halt must have ended.
func (s *surveyor) wait() {
	for _, b := range s.brokers {
		b.findings.wait()
	}
}

func (b *broker) serves(config deadletter.Config) bool {
	own, other := b.config.Management, config.Management
	return b.config.Connection.String() == config.Connection.String() && (other == nil && b.finds || (own == nil) == (other == nil) && (own == nil || own.URL == other.URL))
}

// take surveys the configured queues, which come first and in their order, and finds the others.
func (b *broker) take(ctx context.Context, ladder *topology.Ladder) (*survey.Survey, error) {
	request := survey.Request{All: b.finds, Known: b.known(), Ladder: ladder, Patience: b.config.Patience}
	if !b.finds {
		request.APITimeout = 10 * time.Second
	}
	for _, q := range b.queues {
		layout := q.Config().Queue
		layout.DeadLetter.Queue = q.Name()
		request.Queues = append(request.Queues, layout)
	}
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	s, err := b.Take(ctx, request)
	if err == nil && b.finds {
		b.remember(s.Entries)
	}
	return s, err
}

// known returns what was last found.
func (b *broker) known() []survey.Entry {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.entries
}

func (b *broker) remember(entries []survey.Entry) {
	entries = slices.DeleteFunc(slices.Clone(entries), func(e survey.Entry) bool { return e.IsNamed })
	layouts := map[queueKey]topology.Queue{}
	for _, e := range entries {
		dlq := e.Dead().Name
		layouts[queueKey{e.Layout.Name, dlq}] = e.Opening()
		layouts[queueKey{"", dlq}] = topology.Queue{DeadLetter: topology.DeadLetter{Queue: dlq}}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.layouts, b.entries, b.foundAt = layouts, entries, time.Now()
	for key := range b.found {
		if _, stays := layouts[key]; !stays {
			delete(b.found, key)
		}
	}
}

// open returns a queue that was found, for that work queue or else for none, and whether that was
// long ago. It is the same value each time, since that has the queue's snapshot.
func (b *broker) open(work, dlq string) (_ *deadletter.Queue, isOld bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	key, isOld := queueKey{work, cmp.Or(dlq, work+".dlq")}, time.Since(b.foundAt) > foundAge
	if _, exists := b.layouts[key]; !exists && dlq == "" {
		key.dlq = ""
		for other := range b.layouts {
			if other.work == work && work != "" && (key.dlq == "" || other.dlq < key.dlq) {
				key.dlq = other.dlq
			}
		}
	}
	if _, exists := b.layouts[key]; !exists {
		key = queueKey{"", cmp.Or(dlq, work+".dlq")}
	}
	if layout, exists := b.layouts[key]; exists && b.found[key] == nil {
		config := b.config
		config.Queue = layout
		b.found[key], _ = deadletter.New(config) // nil for a name that Millrace refuses
	}
	return b.found[key], isOld
}

// surveyed is one broker's survey, or why there is none.
type surveyed struct {
	*survey.Survey
	broker *broker
	err    error
}

func (s *surveyor) takeAll(ctx context.Context, ladder *topology.Ladder) []surveyed {
	all := make([]surveyed, len(s.brokers))
	var running sync.WaitGroup
	slots := make(chan struct{}, 16) // each has a connection
	for i, b := range s.brokers {
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			all[i].broker = b
			all[i].Survey, all[i].err = b.take(ctx, ladder)
		})
	}
	running.Wait()
	return all
}
