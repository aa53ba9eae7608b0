package consume

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/chans"
	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/report"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/router/internal/permits"
)

var errAtMostOnce = errors.New("at most once: it was acked before its handler ran, and did not succeed")

// feed is one queue's messages, from each priority level on each shard.
type feed struct {
	scope
	config  Config
	sources []*source // by level, and within that by shard
	outlet  outlet
	workers workers
	startup startup
	hazards report.Hazards
	permits *permits.Client // nil without a shared rate
	tasks   *sync.WaitGroup // the group's: closing the connection ends those that wait for the broker

	group     *group
	openedAt  time.Time     // when its queues had been declared
	beginning chan struct{} // closed by Begin

	stop, abort context.CancelFunc
	done        chan struct{}
}

var _ Server = (*feed)(nil)

func newFeed(ctx context.Context, config Config, connection millrace.Connection, r report.Reporter) (*feed, error) {
	shards, _ := link.Split(connection)
	f := &feed{config: config, beginning: make(chan struct{}), done: make(chan struct{})}
	settings := config.machine(len(shards))
	for i, level := range settings.Sources {
		own := config
		own.Stack.Queue, r.Shard = config.levels()[level.Level], shards[i%len(shards)]
		q, err := newQueue(own, r, &f.hazards)
		if err != nil {
			return nil, err
		}
		f.sources = append(f.sources, &source{queue: q, index: i, startup: &f.startup, notebook: notebook{queue: q}, joined: make(chan struct{}, 1)})
	}
	f.topic, f.stepper, f.onAttempt = config.Source(), newStepper(settings, f.perform), timeoutWarner(f.sources[0].queue)
	f.waits = waits{}
	f.stopping, f.stop = context.WithCancel(context.Background())
	f.aborted, f.abort = context.WithCancel(context.Background())
	f.outlet = outlet{
		scope: &f.scope, values: context.WithoutCancel(ctx), cloneBody: !config.BodyIsSafe,
		chosen: make(chan struct{}), out: chans.NewOutlet[*message.Message](),
	}
	f.workers = workers{stepper: f.stepper, outlet: &f.outlet, keep: config.Workers, all: map[*worker]struct{}{}}
	f.startup = startup{shards: len(shards), changed: make(chan struct{}, 1)}
	for _, s := range f.sources {
		s.binder.queue = s.queue
		s.stepper, s.watcher = f.stepper, watcher{queue: s.queue, binder: &s.binder, stepper: f.stepper, source: s.index}
	}
	return f, nil
}

// start has one link for each shard.
func (f *feed) start(links link.Pool, tasks *sync.WaitGroup) {
	f.tasks = tasks
	tasks.Go(func() {
		f.stepper.keepTime()
		f.end()
	})
	for i, s := range f.sources {
		s.link = links[i%len(links)]
		s.trouble.Store(&errStarting)
		tasks.Go(func() { s.run(f.stopping) })
		if !f.config.DeadLetters {
			tasks.Go(func() { s.watch(f.stopping) })
		}
		if f.config.Exclusive && isBounded(s.layout) {
			tasks.Go(func() { countOverflow(f.stopping, s) })
		}
	}
}

// perform is called under the stepper's lock.
func (f *feed) perform(a *machine.Action) (later func()) {
	switch a.Kind {
	case machine.Permit:
		f.waits.take(a.Delivery).permit <- true
	case machine.Recall:
		f.waits.recall(a.Delivery)
	case machine.RunBatch:
		f.startBatch(a.Batch)
	case machine.Ask:
		f.ask(a.Key, a.Count)
	default:
		return f.performAtSource(a)
	}
	return nil
}

func (f *feed) performAtSource(a *machine.Action) (later func()) {
	d, id := a.Delivery, a.Channel
	if d != nil {
		id = d.Channel
	}
	switch s := f.sources[id.Source]; a.Kind {
	case machine.Open:
		f.tasks.Go(s.openSuspects(id))
	case machine.Run, machine.Park:
		r := &run{scope: &f.scope, channel: s.channel(id), delivery: d, worker: d.Worker, screening: d.Screening, park: a.Cause, resumed: d.Past}
		if p := d.Place; p != nil {
			r.place = &place{Order: delivery.Order{Kept: true, Block: f.config.Order.Block && a.Cause == nil, Key: p.Key.Name, Sole: p.Sole}, past: p.Past}
		}
		f.workers.start(r)
	case machine.Read:
		conn := s.channel(id).conn
		f.tasks.Go(func() {
			notes := s.notebook.read(conn)
			f.stepper.tell(func(m *machine.Machine) { m.NoteRead(id, notes) })
		})
	case machine.Write:
		conn, note := s.channel(id).conn, a.Note
		f.tasks.Go(func() {
			err := s.notebook.write(f.aborted, note)
			if f.stepper.tell(func(m *machine.Machine) { m.NoteWritten(err == nil) }); err == nil && !note.Clean {
				s.notebook.tidy(conn)
			}
		})
	case machine.Copy:
		action := *a
		f.tasks.Go(func() {
			err := s.copy(f.aborted, action)
			f.stepper.tell(func(m *machine.Machine) {
				if limit, tooLarge := wire.SizeLimitIn(err); tooLarge {
					m.TooLarge(action.Delivery, limit)
				}
				m.Copied(action.Delivery, err == nil)
			})
		})
	case machine.Suspected:
		return announce(s.queue, d, millrace.EventSuspected, nil)
	case machine.Dropped:
		return announce(s.queue, d, millrace.EventDropped, errAtMostOnce)
	case machine.Blocked:
		return announce(s.queue, d, millrace.EventKeyBlocked, a.Cause)
	case machine.AtRisk:
		e := millrace.Event{Kind: millrace.EventOrderAtRisk, Err: a.Cause}
		return func() { s.emit(e) }
	default:
		s.channel(id).post(a)
	}
	return nil
}

func announce(q *queue, d *machine.Delivery, kind millrace.EventKind, err error) func() {
	return func() {
		e := millrace.Event{Kind: kind, MessageID: q.message(d).UUID, Err: err}
		if d.Place != nil {
			e.OrderKey = d.Place.Key.Name
		}
		if permanent, ok := errtype.As[*millrace.PermanentError](err); ok {
			e.Reason = permanent.Reason
		}
		q.emit(e)
	}
}

// end follows the machine's.
func (f *feed) end() {
	f.abort()
	f.stepper.read(func(*machine.Machine) {
		f.workers.dismiss()
		for _, s := range f.sources {
			for _, c := range []*channel{s.work.Load(), s.suspects} {
				if c != nil {
					c.end(ErrStopped)
				}
			}
		}
	})
	f.outlet.out.Close()
	close(f.done)
	if !f.outlet.calls() { // else Serve does
		f.workers.running.Wait()
	}
}

// await waits for a stage of the start-up. If that fails, the feed is done.
func (f *feed) await(ctx context.Context, last bool) error {
	defer context.AfterFunc(ctx, f.Stop)()
	err := f.startup.await(f.stopping, last, func() int {
		behind := map[string]bool{}
		for _, s := range f.sources {
			if !s.ready() && !s.waiting.Load() || s.trouble.Load() != nil || s.checking.Load() {
				behind[s.report.Shard] = true
			}
		}
		return len(behind)
	})
	if errors.Is(err, ErrStopped) {
		err = errors.Join(err, f.sources[0].link.Trouble())
	}
	if err != nil {
		f.Abort()
		<-f.done
	}
	return err
}

func (f *feed) Begin(ctx context.Context) error {
	defer f.failAtConnectionLimit()()
	for _, s := range f.sources[:f.startup.shards] {
		s.checking.Store(true)
	}
	close(f.beginning)
	f.awaitPublisher(ctx)
	if err := f.await(ctx, false); err != nil {
		return err
	}
	f.stepper.tell((*machine.Machine).Begin)
	return f.await(ctx, true)
}

func (f *feed) Messages() <-chan *message.Message { return f.outlet.useChannel() }

func (f *feed) Serve(ctx context.Context, handle func(*message.Message) bool) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(f.aborted, cancel)()
	f.outlet.useCalls(ctx, handle)
	<-f.done
	f.workers.running.Wait()
}

func (f *feed) Stop() {
	f.stepper.tell(func(m *machine.Machine) {
		f.stop()
		m.Stop()
	})
}

func (f *feed) Abort() {
	f.stepper.tell(func(m *machine.Machine) {
		f.stop()
		f.workers.interrupt(m)
		f.abort()
	})
}

func (f *feed) Status() millrace.ConsumerStatus { return statusOf(f) }

func (f *feed) Done() <-chan struct{} { return f.done }
