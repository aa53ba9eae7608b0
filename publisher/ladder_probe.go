package publisher

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
)

const (
	probeEvery = 20 * time.Second
	probeKey   = "millrace.probe"

	// longestLook is how long a message waits for the probes of its way.
	longestLook = 3 * time.Second

	// trustKeys is how long a probe's word on routing keys counts.
	trustKeys = time.Second

	// topProbed is the highest level that is probed: above it a message waits for longer
	// than a stall lasts, and so would a probe behind it.
	topProbed = 11

	// A stop is watched for as long as a message sent through it waits, within these bounds.
	leastWatch, mostWatch = 10 * time.Minute, 24 * time.Hour
)

func probedLevels(ladder string, top int) (levels []wire.Stop) {
	for n := range min(top, topProbed) + 1 {
		levels = append(levels, wire.Level(ladder, n, false))
	}
	return levels
}

// prober sends messages of its own through the stops of one shard's ladder. AMQP shows
// neither a policy nor what a queue has failed to move on, but a probe comes back with
// another key, or not at all.
type prober struct {
	publisher *Publisher
	link      *link.Link
	ladder    string
	started   sync.Once

	// Only run talks to the broker, since a queue with no leader can jam its channel for a minute.
	asked chan chan struct{}        // for a patient look, and closed after it
	began atomic.Pointer[time.Time] // the look that is under way, if any

	// These two are run's.
	conn  *link.Conn
	queue string // exclusive to conn; "" if the account may not have it

	state probes
}

func newProber(p *Publisher, l *link.Link) *prober {
	return &prober{publisher: p, link: l, ladder: p.config.Ladder.Name, asked: make(chan chan struct{})}
}

// add has the stops probed for a while. It does not wait.
func (p *prober) add(leadsTo string, stops ...wire.Stop) {
	if p.state.add(time.Now().Add(leastWatch), leadsTo, stops) {
		p.publisher.spawn(p.start)
	}
}

// start is called from one of the publisher's goroutines, so it may add another even while that closes.
func (p *prober) start() {
	p.started.Do(func() { p.publisher.workers.Go(func() { p.run(p.publisher.life) }) })
}

// watch is add for a lane. It returns once a stop which is new, or is on a new connection, has been probed.
func (p *prober) watch(conn *link.Conn, wait time.Duration, leadsTo string, stops ...wire.Stop) {
	p.start()
	if p.state.add(time.Now().Add(min(wait+leastWatch, mostWatch)), leadsTo, stops) || !p.state.probedOn(conn) {
		p.await()
	}
}

// doubts reports whether new messages had better keep out of a queue.
func (p *prober) doubts(queue string) bool { return p.state.doubts(queue, time.Now()) }

// keys says what the levels do to a routing key. If it has to ask, it does so through level.
func (p *prober) keys(level wire.Stop) keyVerdict {
	if p.state.askAboutKeys(level.Queue, time.Now()) {
		p.await()
	}
	return p.state.keyVerdict()
}

// await asks for a look, and waits for it unless the broker is holding one up.
func (p *prober) await() {
	if began := p.began.Load(); began != nil && time.Since(*began) > longestLook {
		return
	}
	ctx, cancel := context.WithTimeout(p.publisher.life, longestLook)
	defer cancel()
	done := make(chan struct{})
	select {
	case p.asked <- done:
	case <-ctx.Done():
	}
	select {
	case <-done:
	case <-ctx.Done():
	}
}

func (p *prober) run(ctx context.Context) {
	tick := time.NewTicker(backoff.Pause)
	defer tick.Stop()
	for {
		var done chan struct{}
		select {
		case done = <-p.asked:
		case <-tick.C:
		case <-ctx.Done():
			return
		}
		now, conn := time.Now(), p.link.Current()
		wanted := conn != nil && !p.link.Blocked() && (done != nil || p.state.needsLook(conn, now))
		if wanted {
			p.began.Store(&now)
			p.look(conn, done != nil)
			p.began.Store(nil)
		}
		if done != nil {
			close(done)
		}
		if wanted && !conn.IsClosed() && !p.link.Blocked() { // or else the probes are late for that reason
			p.report(time.Now())
		}
	}
}

func (p *prober) report(now time.Time) {
	found := p.state.stalls(p.link.Shard, now)
	if p.state.losesKeys(now) {
		found = append(found, millrace.Hazard{
			Kind: millrace.HazardPolicy, Severity: millrace.SeverityCritical, Queue: wire.LadderLevel(p.ladder, 0), Shard: p.link.Shard,
			Text: "a policy now gives the delay queues a dead-letter-routing-key, so messages that were sent to an exchange before this was noticed " +
				"may reach it with that key, and match no binding; later ones are safe",
			Fix: fmt.Sprintf("give the queues %q a policy without that key (millrace doctor prints the command); "+
				"copies of those that have left can be replayed from queue %q", p.ladder+".*", p.publisher.config.Ladder.SentQueue()),
		})
	}
	p.publisher.hazards.Set(p.publisher.report, "ladder "+p.link.Shard, found...)
}

// look sends the probes that are due and takes those that are back. If patient, it
// waits for those that should not be long. Whatever fails is left to a later look.
func (p *prober) look(conn *link.Conn, patient bool) {
	defer func() { p.state.looked(conn, time.Now()) }()
	if conn.IsClosed() || p.conn == conn && p.queue == "" {
		return
	}
	ch, err := conn.Channel()
	if err != nil {
		return
	}
	defer ch.Close()
	if p.conn != conn && p.join(conn, ch) != nil || p.send(ch) != nil {
		return
	}
	began := time.Now()
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		if p.collect(ch) != nil {
			return
		}
		// A probe is in its queue for a moment even with nothing ahead of it.
		if (!patient || time.Since(began) > wire.DelayUnit) && p.measure(ch) != nil {
			return
		}
		if !patient || !p.state.expectsAny(time.Now()) || time.Since(began) > 2*doubtAfter || !backoff.Sleep(p.publisher.life, pause) {
			return
		}
	}
}

// join declares the queue to which probes come back.
func (p *prober) join(conn *link.Conn, ch *amqp.Channel) error {
	name := p.ladder + ".probe." + strings.ToLower(rand.Text()[:12])
	p.state.reconnected(p.conn != nil)
	p.conn, p.queue = conn, ""
	_, err := ch.QueueDeclare(name, false, false, true, false, amqp.Table{"x-queue-type": "classic"})
	if err == nil {
		p.queue = name
	} else if !isLinkFault(err) {
		p.publisher.report.Log().Warn("millrace: the delay queues cannot be probed, so only millrace doctor will notice a stall or a policy", "queue", name, "error", err)
	}
	return err
}

func (p *prober) send(ch *amqp.Channel) error {
	stops := p.state.due(time.Now())
	if len(stops) == 0 {
		return nil
	}
	// It is bound anew, since the ladder may have been deleted and declared again.
	if err := ch.QueueBind(p.queue, "", wire.LadderDue(p.ladder), false, wire.Matching(wire.HeaderLadderQueue, p.queue)); err != nil {
		return err
	}
	if err := ch.Confirm(false); err != nil {
		return err
	}
	confirms := map[string]*amqp.DeferredConfirmation{}
	for _, stop := range stops {
		headers := amqp.Table{wire.HeaderLadderProbe: "1", wire.HeaderLadderQueue: p.queue, wire.HeaderLadderLast: wire.SkipLast}
		headers[stop.Header] = stop.Value
		// It expires as soon as it is first in its queue.
		confirm, err := ch.PublishWithDeferredConfirm(stop.Exchange, probeKey, false, false, amqp.Publishing{MessageId: stop.Queue, Expiration: "1", Headers: headers})
		if err != nil {
			return err
		}
		confirms[stop.Queue] = confirm
	}
	// A queue that does not confirm is stalled too, so the wait only keeps a slow broker from counting.
	ctx, cancel := context.WithTimeout(p.publisher.life, doubtAfter)
	defer cancel()
	for _, confirm := range confirms {
		_, _ = confirm.WaitContext(ctx)
	}
	if ch.IsClosed() {
		return amqp.ErrClosed
	}
	p.state.sent(slices.Collect(maps.Keys(confirms)), time.Now())
	return nil
}

func (p *prober) collect(ch *amqp.Channel) error {
	for range 4 * maxWatched {
		probe, found, err := ch.Get(p.queue, true)
		if isNotFound(err) {
			p.conn = nil // someone has deleted it, so the next look declares another
		}
		if err != nil || !found {
			return err
		}
		p.state.back(probe.MessageId, probe.RoutingKey, time.Now())
	}
	return nil
}

// measure finds out which of the probes that are under way wait behind other messages.
func (p *prober) measure(ch *amqp.Channel) error {
	for _, queue := range p.state.unexpired(time.Now()) {
		found, err := ch.QueueDeclarePassive(queue, true, false, false, false, nil)
		if isNotFound(err) {
			p.state.remove(queue)
		}
		if err != nil {
			return err
		}
		p.state.measured(queue, found.Messages, time.Now())
	}
	return nil
}
