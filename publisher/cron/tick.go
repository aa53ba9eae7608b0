package cron

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher"
)

type sendFunc func(ctx context.Context, exchange, key string, msg *message.Message) error

// tick is one firing of a schedule.
type tick struct {
	schedule Schedule
	due      time.Time
	manual   bool
}

// publish makes one attempt, and returns the tick's id whatever comes of it.
func (t tick) publish(ctx context.Context, send sendFunc, m *monitor) (id string, err error) {
	s := t.schedule
	msg := s.message(t.due)
	if t.manual {
		msg.UUID += "+" + rand.Text()
		msg.Metadata[millrace.MetadataMessageID], msg.Metadata[HeaderManual] = msg.UUID, "true"
	}
	ctx, end := m.telemetry.StartTick(ctx, s.Name, msg.UUID, t.due, t.manual)
	err = send(ctx, s.Exchange, cmp.Or(s.Queue, s.Key), msg)
	if end(err); err == nil {
		m.emit(millrace.Event{Kind: EventTick, Handler: s.Name, MessageID: msg.UUID, Duration: time.Since(t.due)})
	}
	return msg.UUID, err
}

// RunNow publishes one extra tick of a schedule, also of a paused one, and
// leaves its times as they are. The tick has an id of its own and the header
// [HeaderManual].
//
// It gets the schedule as [Scheduler.List] does, and publishes from this process.
// Nil means that the broker has confirmed and routed the tick. After an error the
// tick is not owed; if there is an id as well, it may have arrived. An unknown
// name is [ErrNotFound].
func (s *Scheduler) RunNow(ctx context.Context, name string) (id string, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	a, err := s.call(ctx, request{Op: opList, Name: name})
	if err != nil {
		return "", err
	}
	i := slices.IndexFunc(a.Schedules, func(status Status) bool { return status.Schedule.Name == cmp.Or(a.Name, name) })
	if i < 0 {
		return "", fmt.Errorf("%w: %q", ErrNotFound, name)
	}
	pub, err := s.newPublisher()
	if err != nil {
		return "", err
	}
	defer func() { _ = pub.Shutdown(ctx) }() // the tick has had its outcome
	id, err = tick{schedule: a.Schedules[i].Schedule, due: time.Now(), manual: true}.publish(ctx, pub.PublishTo, s.monitor)
	if err != nil {
		return id, fmt.Errorf("cron: running %q now: %w", name, err)
	}
	return id, nil
}

func (s *Scheduler) newPublisher() (*publisher.Publisher, error) {
	c := s.config
	return publisher.New(publisher.Config{Connection: c.Connection, Telemetry: c.Telemetry, Logger: c.Logger, OnEvent: c.OnEvent})
}
