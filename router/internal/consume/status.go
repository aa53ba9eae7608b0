package consume

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

var errStarting = errors.New("it has not started yet")

// vitals is what a consumer's owner and its watcher show to others.
type vitals struct {
	mu sync.Mutex
	ownerView
	trouble    error
	depths     []millrace.QueueDepth
	ready      bool      // the work queue had messages at the last look
	progressAt time.Time // of the last settling, or when work began to wait
}

type ownerView struct {
	open, standby bool
	window        int
	waiting, held int
	settled       uint64
}

// show is called by the owner after each round.
func (c *consumer) show() {
	view := ownerView{waiting: len(c.backlog) + c.active, held: c.carried - c.active, settled: c.settled}
	if s := c.session; s != nil {
		view.open, view.window, view.standby = true, s.window, c.layout.SingleActiveConsumer && s.ledger.last == 0
	}
	v := &c.vitals
	v.mu.Lock()
	defer v.mu.Unlock()
	if view.settled != v.settled || view.window != v.window || !v.hasWork() && view.waiting > 0 {
		v.progressAt = time.Now()
	}
	if v.ownerView = view; !view.open {
		v.depths, v.ready = nil, false
	}
}

func (v *vitals) hasWork() bool { return v.waiting > 0 || v.ready && !v.standby }

func (v *vitals) setTrouble(err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.trouble = err
}

func (v *vitals) setDepths(depths []millrace.QueueDepth, ready bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.hasWork() && ready {
		v.progressAt = time.Now()
	}
	v.depths, v.ready = depths, ready
}

func (g *group) Status() []millrace.ConsumerStatus {
	g.mu.Lock()
	feeds := slices.Clone(g.feeds)
	g.mu.Unlock()
	var all []millrace.ConsumerStatus
	for _, f := range feeds {
		if !f.levels[0].config.DeadLetters {
			all = append(all, f.status())
		}
	}
	return all
}

// worse orders the states.
var worse = []millrace.ConsumerState{millrace.Consuming, millrace.Suspended, millrace.Paused, millrace.Interrupted, millrace.Stopped}

// status has the state of the shard that is best off, and of its level that is
// worst off. A level that waits for a higher one is not stuck, so progress is
// the feed's.
func (f *feed) status() millrace.ConsumerStatus {
	config := f.levels[0].config
	s := millrace.ConsumerStatus{
		Queue: f.topic, Handler: cmp.Or(config.Stack.Name, f.topic),
		Workers: config.Workers, Busy: config.Workers - f.pool.spare(), Timeout: cmp.Or(config.Stack.Timeout, middleware.DefaultTimeout),
	}
	ranks, counted := make([]int, f.shards), map[[2]string]bool{}
	var waiting bool
	for i, c := range f.levels {
		v, shard := &c.vitals, c.report.Shard
		v.mu.Lock()
		state := c.state()
		if ranks[i%f.shards] = max(ranks[i%f.shards], slices.Index(worse, state)); state == millrace.Interrupted {
			if s.Trouble = wire.ErrorText(cmp.Or(c.link.Trouble(), v.trouble, errStarting)); shard != "" && !slices.Contains(s.DownShards, shard) {
				s.DownShards = append(s.DownShards, shard)
			}
		}
		s.Held += v.held
		if waiting = waiting || v.hasWork(); v.progressAt.After(s.WaitingSince) {
			s.WaitingSince = v.progressAt
		}
		for _, depth := range v.depths {
			if key := [2]string{shard, depth.Queue}; !counted[key] { // the levels share a dead-letter queue
				counted[key], s.Depths = true, addDepth(s.Depths, depth)
			}
		}
		v.mu.Unlock()
	}
	if s.State = worse[slices.Min(ranks)]; !waiting {
		s.WaitingSince = time.Time{}
	}
	return s
}

func addDepth(depths []millrace.QueueDepth, more millrace.QueueDepth) []millrace.QueueDepth {
	i := slices.IndexFunc(depths, func(d millrace.QueueDepth) bool { return d.Queue == more.Queue })
	if i < 0 {
		return append(depths, more)
	}
	depths[i].Messages += more.Messages
	return depths
}

// state needs the vitals' lock.
func (c *consumer) state() millrace.ConsumerState {
	switch v := &c.vitals; {
	case c.stopping.Err() != nil:
		return millrace.Stopped
	case !v.open:
		return millrace.Interrupted
	case c.mail.paused.Load():
		return millrace.Paused
	case c.mail.suspendedUntil.Load() != nil:
		return millrace.Suspended
	default:
		return millrace.Consuming
	}
}

// watched lists the queues whose depths are read, with the work queue first.
func (c *consumer) watched() []millrace.QueueDepth {
	queues := []millrace.QueueDepth{{Queue: c.source, Role: string(topology.RoleWork)}}
	plan, _ := c.layout.Plan() // it was validated
	for _, q := range plan.Queues {
		if q.Role != topology.RoleWork {
			queues = append(queues, millrace.QueueDepth{Queue: q.Name, Role: string(q.Role)})
		}
	}
	return queues
}
