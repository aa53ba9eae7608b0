package adopt

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/router/internal/checkup"
	"github.com/millrace-go/millrace/router/internal/consume"
	"github.com/millrace-go/millrace/topology"
	"github.com/millrace-go/millrace/topology/doctor"
)

// subscribing is how long a check waits for more subscriptions, so that a start-up costs one.
const subscribing = time.Second

// examiner runs [Config.Doctor] on each vhost that has a subscription. A nil one does nothing.
type examiner struct {
	config  doctor.Config
	running sync.WaitGroup

	mu     sync.Mutex
	host   string // the first subscription's, which the config's URL is for
	vhosts map[vhostKey]*vhostExam
}

type vhostKey struct{ host, vhost string }

// vhostExam is run by one goroutine, for as long as the kit is open.
type vhostExam struct {
	config   doctor.Config
	broker   broker
	added    chan struct{}
	findings checkup.Findings
	queues   map[*subscription]doctor.Queue // under the examiner's lock
}

func newExaminer(config *doctor.Config) (*examiner, error) {
	if config == nil {
		return nil, nil
	}
	trial := *config
	trial.Connection = millrace.Connection{URLs: []string{"amqp://unknown"}} // each subscription brings its own
	if err := trial.Validate(); err != nil {
		return nil, fmt.Errorf("adopt: Config.Doctor: %w", err)
	}
	return &examiner{config: *config, vhosts: map[vhostKey]*vhostExam{}}, nil
}

// add has the subscription's queue examined until it ends.
func (e *examiner) add(s *subscription, pool consume.Config) {
	if e == nil || s.temporary || s.queue.endsWithConsumer() {
		return
	}
	b := s.subscriber.broker
	node := link.AccessOf(b.Connection).Nodes()[0]
	key := vhostKey{host: fmt.Sprint(node.Host, ":", node.Port), vhost: node.Vhost}

	e.mu.Lock()
	defer e.mu.Unlock()
	if e.host == "" {
		e.host = key.host
	}
	exam := e.vhosts[key]
	if exam == nil {
		exam = &vhostExam{config: e.config, broker: b, added: make(chan struct{}, 1), queues: map[*subscription]doctor.Queue{}}
		if exam.config.Connection = b.Connection; key.host != e.host {
			exam.config.URL, exam.config.Queues = "", nil // this broker's account is not for that one
		}
		e.vhosts[key] = exam
		e.running.Go(func() { e.run(s.subscriber.kit.closing, exam) })
	}
	// The kit declares only the side queues that it uses, some with their first message.
	exam.queues[s] = doctor.Queue{Layout: withBinding(pool.Stack.Queue, s.queue), Discover: true, HandlerTimeout: pool.Stack.Timeout}
	select {
	case exam.added <- struct{}{}:
	default:
	}
}

// withBinding adds the config's binding to the layout, if the config is known to have made it.
func withBinding(layout topology.Queue, q *queue) topology.Queue {
	if q.hasOwnBuilder() || q.params.ExchangeName == "" || q.cfg.Exchange.Type == amqp.ExchangeHeaders {
		return layout
	}
	bound := layout
	bound.Bindings = append(slices.Clone(layout.Bindings), topology.Binding{Exchange: q.params.ExchangeName, Key: q.params.RoutingKey, Existing: true})
	if bound.Validate() != nil {
		return layout
	}
	return bound
}

func (e *examiner) run(ctx context.Context, exam *vhostExam) {
	var due <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-due:
		case <-exam.added:
			backoff.Sleep(ctx, subscribing)
		}
		config := exam.config
		queues := e.queuesOf(exam)
		if len(queues) == 0 {
			exam.findings.Clear(exam.broker.report)
			continue
		}
		config.Queues = append(queues, config.Queues...)
		due = time.After(exam.findings.Check(ctx, exam.broker.report, config))
	}
}

// queuesOf returns those that are still consumed, in a steady order.
func (e *examiner) queuesOf(exam *vhostExam) (queues []doctor.Queue) {
	e.mu.Lock()
	defer e.mu.Unlock()
	select {
	case <-exam.added:
	default:
	}
	byName := map[string]doctor.Queue{}
	for s, q := range exam.queues {
		if s.ctx.Err() != nil {
			delete(exam.queues, s)
			continue
		}
		// Several handlers may share a queue, each with a binding of its own.
		if other, shared := byName[q.Layout.Name]; shared {
			q.Layout.Bindings = slices.Concat(other.Layout.Bindings, q.Layout.Bindings)
			slices.SortFunc(q.Layout.Bindings, func(a, b topology.Binding) int {
				return cmp.Or(cmp.Compare(a.Exchange, b.Exchange), cmp.Compare(a.Key, b.Key))
			})
			q.HandlerTimeout = max(q.HandlerTimeout, other.HandlerTimeout)
		}
		byName[q.Layout.Name] = q
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		queues = append(queues, byName[name])
	}
	return queues
}

func (e *examiner) hazards() (all []millrace.Hazard) {
	if e == nil {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, key := range slices.SortedFunc(maps.Keys(e.vhosts), func(a, b vhostKey) int { return cmp.Or(cmp.Compare(a.host, b.host), cmp.Compare(a.vhost, b.vhost)) }) {
		all = append(all, e.vhosts[key].findings.All()...)
	}
	return all
}

// supersedes reports whether the doctor has judged what a subscription's own hazard is about.
func (e *examiner) supersedes(s *subscription, h millrace.Hazard) bool {
	if e == nil {
		return false
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, exam := range e.vhosts {
		if _, examined := exam.queues[s]; examined {
			return exam.findings.Supersedes(h)
		}
	}
	return false
}

// wait comes after the kit's context and its subscriptions have ended.
func (e *examiner) wait() {
	if e != nil {
		e.running.Wait()
	}
}
