package simulation

import (
	"slices"
	"strconv"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace/router/internal/machine"
	"github.com/millrace-go/millrace/router/internal/rate"
)

// sharedLimit is the broker's part of a shared rate limit.
type sharedLimit struct {
	meter
	queue  queue
	askers map[string]*permitLink // by reply address
	ghosts int                    // consumers whose end the broker has not noticed
}

// permitLink drives a feed's asker and granter, which are the real ones.
type permitLink struct {
	*feed
	limit   *sharedLimit
	address string
	asker   *rate.Asker
	asked   bool
	seat    *seat // nil while there is no connection
	tickAt  time.Time
}

// seat is one consumer of the limit's queue. Each way keeps its order.
type seat struct {
	session  session
	granter  *rate.Granter
	up, down time.Duration // the last arrivals
}

func newPermitLink(f *feed) *permitLink {
	l := &permitLink{feed: f, limit: f.workload.limit, address: f.name}
	l.asker, l.limit.askers[l.address] = rate.NewAsker(l.address, f.workload.Rate.Limit, f.workload.Rate.Keyed, f.now()), l
	l.connect()
	return l
}

func (l *permitLink) connect() {
	switch {
	case l.ended || l.seat != nil:
		return
	case l.offline:
		l.after(time.Second, l.connect)
		return
	}
	l.seen.granters++
	s := &seat{granter: rate.NewGranter("granter"+strconv.Itoa(l.seen.granters), l.now())}
	s.session.deliver = func(raw amqp.Delivery) {
		l.carry(s, &s.down, func() {
			l.emit(s.granter.Receive(rate.Delivery{Tag: raw.DeliveryTag, Body: raw.Body, ReplyTo: raw.MessageId, Redelivered: raw.Redelivered}, l.now()))
		})
	}
	l.seat = s
	l.carry(s, &s.up, func() { s.session.consume(&l.limit.queue, rate.Prefetch) })
}

// carry loses what is on its way when the connection ends.
func (l *permitLink) carry(s *seat, last *time.Duration, arrive func()) {
	*last = max(*last, l.elapsed+l.distance+l.latency())
	l.after(*last-l.elapsed, func() {
		if l.seat == s {
			arrive()
		}
	})
}

// sever ends the connection, which the broker notices after a while.
func (l *permitLink) sever(notice time.Duration) {
	s := l.seat
	if s == nil {
		return
	}
	l.seat = nil
	l.limit.ghosts++
	l.after(notice+l.latency(), func() {
		l.limit.ghosts--
		l.limit.disturbed = l.elapsed
		s.session.close()
	})
	l.after(l.between(0, time.Second), l.connect)
}

// resign is for a clean shutdown.
func (l *permitLink) resign() {
	if l.seat != nil {
		l.emit(l.seat.granter.Resign(l.now()))
		l.after(100*time.Millisecond, func() { l.sever(0) })
	}
}

func (l *permitLink) ask(key rate.Key, count int) {
	l.must(count > 0, "protocol", "no permit is asked for")
	if l.asker.Ask(key, count); !l.asked {
		l.asked = true
		l.after(0, l.send)
	}
}

func (l *permitLink) send() {
	if l.asked = false; l.seat == nil {
		l.answer(l.asker.Fail(l.now()))
		return
	}
	for _, request := range l.asker.Send(l.now()) {
		l.seen.requests++
		l.post(request, l.address)
	}
	l.setTimer()
}

func (l *permitLink) post(m rate.Message, replyTo string) {
	q, s := &l.limit.queue, l.seat
	l.carry(s, &s.up, func() {
		l.afterThaw(q, func() {
			posted := &stored{id: replyTo, body: m.Body}
			if q.publish(posted); replyTo == "" || q.depth() > 0 {
				l.after(m.TTL, func() {
					expired := func(other *stored) bool { return other == posted }
					q.fresh, q.returned = slices.DeleteFunc(q.fresh, expired), slices.DeleteFunc(q.returned, expired)
				})
			}
		})
	})
}

func (l *permitLink) emit(out rate.Output) {
	s := l.seat
	for _, reply := range out.Replies {
		if to := l.limit.askers[reply.To]; !l.lossy || !l.oneIn(50) {
			l.after(2*l.distance+l.latency(), func() {
				if to.seat != nil {
					to.answer(to.asker.Receive(reply.Body, l.now()))
				}
			})
		}
	}
	for _, m := range out.Publish {
		l.post(m, "")
	}
	for _, tag := range out.Ack {
		l.carry(s, &s.up, func() {
			l.must(s.session.settle(tag, false, false) != nil, "protocol", "tag %d is unknown on the limit's queue", tag)
		})
	}
	l.setTimer()
}

func (l *permitLink) answer(answers []rate.Answer) {
	for _, a := range answers {
		if !a.Grant.Until.After(l.now()) { // a permit may have been lost with the reply
			l.limit.disturbed = max(l.limit.disturbed, l.elapsed)
		}
		l.trace("%s: key %d is granted %d, and asks again in %v", l.name, a.Key, a.Grant.Count, a.Grant.AskAgain.Sub(l.now()))
		l.tell(func(m *machine.Machine) { m.Granted(a.Key, a.Grant) })
	}
}

func (l *permitLink) setTimer() {
	next := l.asker.Next()
	if l.seat != nil {
		if other := l.seat.granter.Next(); next.IsZero() || !other.IsZero() && other.Before(next) {
			next = other
		}
	}
	if next.IsZero() || l.ended || !l.tickAt.IsZero() && !next.Before(l.tickAt) {
		return
	}
	l.tickAt = next
	l.after(next.Sub(l.now()), func() {
		if !l.tickAt.Equal(next) {
			return
		}
		l.tickAt = time.Time{}
		if l.answer(l.asker.Tick(l.now())); l.seat != nil {
			l.emit(l.seat.granter.Tick(l.now()))
		}
		l.setTimer()
	})
}
