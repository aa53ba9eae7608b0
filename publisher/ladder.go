package publisher

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
	"github.com/millrace-go/millrace/internal/wire"
	"github.com/millrace-go/millrace/topology"
)

const (
	// trustLevels is how long a queue of the ladder is taken to be there once it was declared.
	trustLevels = time.Minute

	// maxExits bounds the quorum queues that one publisher adds to a ladder. Further
	// destinations go without an exit. Spare ones are not counted.
	maxExits = 100
)

// ladder is the delay ladder as a publisher uses it.
type ladder struct {
	topology.Ladder
	shards map[*link.Link]*shardLadder
	keys   commonKeys

	mu      sync.Mutex
	relayed map[string]bool // the exchanges whose exits have been offered to the relays
}

func newLadder(p *Publisher) *ladder {
	l := &ladder{Ladder: p.config.Ladder, shards: map[*link.Link]*shardLadder{}, relayed: map[string]bool{}}
	for _, shard := range p.links {
		s := &shardLadder{name: l.Name, prober: newProber(p, shard), exits: map[wire.Exit]bool{}}
		if len(p.links) > 1 {
			s.relay = newRelay(p, shard)
		}
		l.shards[shard] = s
	}
	return l
}

// relayFor has the relays take over what an earlier process delayed for an exchange, if anything.
func (l *ladder) relayFor(exchange string) {
	if len(l.shards) < 2 || exchange == "" || l.Existing {
		return
	}
	l.mu.Lock()
	known := l.relayed[exchange] || len(l.relayed) == maxExits
	if !known {
		l.relayed[exchange] = true
	}
	l.mu.Unlock()
	for _, s := range l.shards {
		if !known {
			s.relay.add(wire.Exit{Exchange: exchange, Relayed: true}.Stop(l.Name).Queue)
		}
	}
}

func init() {
	delivery.WatchDelays = func(publisher any, shard, queue string, headers amqp.Table) {
		if p, ok := publisher.(*Publisher); ok && p != nil {
			p.ladder.watchWayOf(shard, queue, headers)
		}
	}
}

// watchWayOf is for a service that receives delayed messages, and may send none.
func (l *ladder) watchWayOf(shard, queue string, headers amqp.Table) {
	if _, full := headers[wire.HeaderLadderLast]; !full || l.Existing || headers[wire.HeaderLadder] != l.Name {
		return
	}
	top := wire.FirstLevel(headers, topProbed)
	exit, _ := headers[wire.HeaderLadderExit].(string)
	hasExit := strings.HasPrefix(exit, l.Name+".exit.") && len(exit) <= wire.MaxShortString
	for link, s := range l.shards {
		if hasExit && s.relay != nil && headers[wire.HeaderLadderExchange] != nil { // no relay took it
			s.relay.add(exit)
		}
		if link.Shard != shard {
			continue
		}
		s.prober.add("", probedLevels(l.Name, top)...)
		if hasExit {
			s.prober.add(fmt.Sprintf("queue %q", queue), wire.ExitNamed(l.Name, exit))
		}
	}
}

// way is how a message goes through the ladder.
type way struct {
	basic  bool   // by the part that an Existing ladder has, and so by no spare level or exit
	spares uint32 // a bit for each level whose spare is taken
	exit   string // "" for none
}

func (w way) level(ladder string, n int) wire.Stop {
	if w.basic {
		return wire.NumberedLevel(ladder, n)
	}
	return wire.Level(ladder, n, w.spares>>n&1 == 1)
}

// shardLadder chooses the ways through one shard's ladder, and declares their stops.
type shardLadder struct {
	name   string
	prober *prober
	relay  *relay // nil without shards

	mu       sync.Mutex // is held across calls to the broker, which only lanes wait for
	exits    map[wire.Exit]bool
	conn     *link.Conn
	declared map[string]declared // the exits and spare levels, on conn
}

type declared struct {
	at      time.Time
	refusal error
}

// wayFor is for a ladder whose levels have been declared. The way serves delays up to
// longest, for d's destination and, if keyed, for d's key alone.
func (s *shardLadder) wayFor(conn *link.Conn, d *delayed, longest time.Duration) (w way, keyed bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.conn != conn {
		s.conn, s.declared = conn, map[string]declared{}
	}
	levels := probedLevels(s.name, wire.TopLevel(longest))
	s.prober.watch(conn, d.wait, "", levels...)
	for n, level := range levels {
		spare, err := s.useSpare(level, func() wire.Stop { return wire.Level(s.name, n, true) }, d.wait, "")
		if err != nil {
			return w, false, err
		} else if spare {
			w.spares |= 1 << n
		}
	}

	exit := wire.Exit{Queue: d.to.queue, Exchange: d.to.exchange}
	keys := keysKept
	if exit.Exchange != "" {
		keys, exit.Relayed = s.prober.keys(w.level(s.name, 0)), s.relay != nil
	}
	if keys == keysKept && exit.Exchange != "" {
		own := exit
		if own.Key, own.Keyed = d.key, true; d.common || s.isStuck(exit) {
			if w.exit, err = s.exitFor(own, d.wait); err == nil || isLinkFault(err) {
				return w, true, err
			}
		}
		s.prober.state.trustKeysUntil(time.Now().Add(longest))
	}
	if exit.Keyed = keys != keysKept; exit.Keyed {
		exit.Key = d.key
	}
	w.exit, err = s.exitFor(exit, d.wait)
	switch {
	case err == nil, isLinkFault(err):
		return w, exit.Keyed || d.common, err
	case keys == keysReplaced:
		return w, true, fmt.Errorf("a policy's dead-letter-routing-key would replace its key in the delay queues, and no queue can be added to restore it: "+
			"give the queues %q a policy without that key (millrace doctor prints the command): %w", s.name+".*", err)
	default:
		return w, exit.Keyed || d.common, nil
	}
}

// isStuck reports whether an exchange's shared exit has stalled, and so has its spare.
func (s *shardLadder) isStuck(exit wire.Exit) bool {
	spare := exit
	spare.Spare = true
	return !exit.Relayed && s.prober.doubts(exit.Stop(s.name).Queue) && s.prober.doubts(spare.Stop(s.name).Queue)
}

var errTooManyExits = fmt.Errorf("the publisher has added its %d", maxExits)

// exitFor returns the queue of this exit, or of its spare.
func (s *shardLadder) exitFor(exit wire.Exit, wait time.Duration) (string, error) {
	if !s.exits[exit] && len(s.exits) == maxExits {
		return "", errTooManyExits
	}
	s.exits[exit] = true
	stop, leadsTo := exit.Stop(s.name), fmt.Sprintf("queue %q", exit.Queue)
	if exit.Keyed {
		leadsTo = fmt.Sprintf("exchange %q with key %q", exit.Exchange, exit.Key)
	} else if exit.Exchange != "" {
		leadsTo = fmt.Sprintf("exchange %q", exit.Exchange)
	}
	if err := s.declare(stop); err != nil {
		return "", err
	}
	s.prober.watch(s.conn, wait, leadsTo, stop)
	exit.Spare = true
	spare, err := s.useSpare(stop, func() wire.Stop { return exit.Stop(s.name) }, wait, leadsTo)
	if spare {
		stop = exit.Stop(s.name)
	}
	if exit.Relayed {
		s.relay.add(stop.Queue)
	}
	return stop.Queue, err
}

// useSpare reports whether new messages are better off in the spare. It fails only if the link does.
func (s *shardLadder) useSpare(usual wire.Stop, spareOf func() wire.Stop, wait time.Duration, leadsTo string) (bool, error) {
	if !s.prober.doubts(usual.Queue) {
		return false, nil
	}
	spare := spareOf()
	if err := s.declare(spare); isLinkFault(err) {
		return false, err
	} else if err != nil {
		return false, nil
	}
	s.prober.watch(s.conn, wait, leadsTo, spare)
	return !s.prober.doubts(spare.Queue), nil
}

// declare remembers a refusal too, such as one for the vhost's limit on queues.
func (s *shardLadder) declare(stop wire.Stop) error {
	if last := s.declared[stop.Queue]; time.Since(last.at) < trustLevels {
		return last.refusal
	}
	err := topology.Plan{
		Queues:   []topology.PlannedQueue{{Name: stop.Queue, Role: topology.RoleDelay, Arguments: stop.Arguments()}},
		Bindings: []topology.PlannedBinding{{Exchange: stop.Exchange, Queue: stop.Queue, Arguments: wire.Matching(stop.Header, stop.Value)}},
	}.DeclareOn(s.conn.Channel)
	if !isLinkFault(err) && !errors.Is(err, topology.ErrMissing) && !isNotFound(err) {
		s.declared[stop.Queue] = declared{time.Now(), err}
	}
	return err
}

// forget is for when the ladder has been found missing.
func (s *shardLadder) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.declared)
}

func isNotFound(err error) bool { return hasCode(err, amqp.NotFound) }

func hasCode(err error, code int) bool {
	e, ok := errtype.As[*amqp.Error](err)
	return ok && e.Code == code
}
