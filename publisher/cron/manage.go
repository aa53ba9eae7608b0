package cron

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/backoff"
	"github.com/millrace-go/millrace/internal/errtype"
	"github.com/millrace-go/millrace/internal/link"
)

// ErrNotFound means that no schedule has the name. If one was removed and a
// Config may still have it, the error says so, and how to bring it back.
var ErrNotFound = errors.New("cron: no such schedule")

var errNoLeader = errors.New("no scheduler is running on it")

const (
	callTimeout = 30 * time.Second
	replyQueue  = "amq.rabbitmq.reply-to"
)

// Status is a schedule as the leader has it.
type Status struct {
	Schedule Schedule `json:"schedule"`
	Paused   bool     `json:"paused,omitempty"`

	// Last is the latest tick published, and Next the one that follows any that
	// are owed. Each is in UTC, and zero if there is none.
	Last time.Time `json:"last,omitzero"`
	Next time.Time `json:"next,omitzero"`

	// Owed counts ticks that are due and that the destination has not yet taken.
	Owed int `json:"owed,omitempty"`

	// UndeclaredSince is set if it came from a Config, and no replica's has it any more.
	UndeclaredSince time.Time `json:"undeclared_since,omitzero"`

	// Overridden says that Set has replaced what a Config declared.
	Overridden bool `json:"overridden,omitempty"`

	// Warning is set if the Spec does not tick as it reads, and says what to write.
	Warning string `json:"warning,omitempty"`
}

// Set adds a schedule, or replaces the one of that name. New times count from
// now; a pause stays. Given the version that every replica declares, it ends an
// earlier Set or Remove.
//
// Like Pause, Resume, Remove, Retire and List, it asks the leader over its own
// connection, so some replica must be running, but not this one. Nil means that the
// change is stored. It gives up when ctx ends or after 30 s, and a change that
// was sent by then may still take effect.
func (s *Scheduler) Set(ctx context.Context, schedule Schedule) error {
	declared := func(d Schedule) bool { return d.Name == schedule.Name && d.Formerly == schedule.Formerly }
	if schedule.Formerly != "" && !slices.ContainsFunc(s.config.Schedules, declared) {
		return fmt.Errorf("cron: schedule %.200q: Formerly is for Config.Schedules: leave it empty, or rename the schedule there", schedule.Name)
	}
	schedule.Formerly = ""
	if err := newState().put(schedule, time.Now()); err != nil {
		return fmt.Errorf("cron: %w", err)
	}
	if err := s.config.checkNew(schedule); err != nil {
		return fmt.Errorf("cron: %w", err)
	}
	_, err := s.call(ctx, request{Op: opSet, Name: schedule.Name, Schedules: portables(schedule)})
	return err
}

// Pause stops a schedule until Resume. A tick that is on its way may still
// arrive. It fails with [ErrNotFound], and otherwise as [Scheduler.Set] does.
func (s *Scheduler) Pause(ctx context.Context, name string) error {
	_, err := s.call(ctx, request{Op: opPause, Name: name})
	return err
}

// Resume ends a pause, whose ticks are not made up for. It also brings back a
// removed schedule that a replica declares. It fails as [Scheduler.Pause] does.
func (s *Scheduler) Resume(ctx context.Context, name string) error {
	_, err := s.call(ctx, request{Op: opResume, Name: name})
	return err
}

// Remove deletes a schedule and the ticks that it owes. One from
// [Config.Schedules] stays away until Resume or Set, or until every replica that
// declares it has an edit that none had in the hour before this call; a rename
// alone is no edit. For one that no replica declares, use [Scheduler.Retire]. It
// fails as [Scheduler.Pause] does.
func (s *Scheduler) Remove(ctx context.Context, name string) error {
	_, err := s.call(ctx, request{Op: opRemove, Name: name})
	return err
}

// Retire ends a schedule that no replica declares, and gives up the ticks that it
// owes. Unlike after Remove, the schedule starts again when a replica declares it;
// that goes for one that was removed before, too.
//
// It fails if a replica declares the schedule or may do so, if the leader is of a
// release without Retire, and otherwise as [Scheduler.Pause] does.
func (s *Scheduler) Retire(ctx context.Context, name string) error {
	_, err := s.call(ctx, request{Op: opRetire, Name: name})
	return err
}

// List returns every schedule, by name. It waits as [Scheduler.Set] does.
func (s *Scheduler) List(ctx context.Context) ([]Status, error) {
	a, err := s.call(ctx, request{Op: opList})
	return a.Schedules, err
}

// call asks until it has an answer. The id stays, so a repeat changes nothing.
func (s *Scheduler) call(ctx context.Context, r request) (answer, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	r.Version, r.ID = version, requestID(r.Op, digestOf(r.Name), rand.Text())
	var cause error
	for failures := 1; ; failures++ {
		a, err := s.ask(ctx, r)
		switch {
		case errors.Is(err, millrace.ErrAccessRefused) || isRefusal(err):
			return answer{}, fmt.Errorf("cron: %s on queue %q: %w", r.Op, s.config.Queue, err)
		case err != nil:
		case a.NotFound:
			return answer{}, fmt.Errorf("%w: %q%s", ErrNotFound, r.Name, strings.TrimPrefix(a.Error, ErrNotFound.Error()))
		case strings.HasPrefix(a.Error, unknownRequest):
			return answer{}, fmt.Errorf("cron: %s, as it is of an earlier release: upgrade every replica first, or call Pause", a.Error)
		case a.Error != "":
			return answer{}, errors.New("cron: " + a.Error)
		default:
			for i, status := range a.Schedules {
				a.Schedules[i].Schedule = status.Schedule.original()
			}
			return a, nil
		}
		if cause == nil || ctx.Err() == nil {
			cause = err // an attempt that was cut short says less than the one before
		}
		if !backoff.Sleep(ctx, backoff.Exponential(failures, 50*time.Millisecond, time.Second)) {
			return answer{}, fmt.Errorf("cron: %s on queue %q: %w: %w", r.Op, s.config.Queue, ctx.Err(), cause)
		}
	}
}

func (s *Scheduler) ask(ctx context.Context, r request) (a answer, err error) {
	conn, err := link.Dial(ctx, s.config.Connection)
	if err != nil {
		return a, err
	}
	defer context.AfterFunc(ctx, conn.Abort)()
	defer conn.Close()
	c, err := openChannel(conn, s.config.Queue)
	if err != nil {
		return a, err
	}

	// Left in a queue that nobody reads, a request would take effect at any later time.
	queue, err := c.ch.QueueDeclarePassive(c.queue, true, false, false, false, nil)
	if e, ok := errtype.As[*amqp.Error](err); ok && e.Code == amqp.NotFound || err == nil && queue.Consumers == 0 {
		return a, errNoLeader
	}
	if err != nil {
		return a, err
	}
	replies, err := c.ch.Consume(replyQueue, "", true, false, false, false, nil)
	if err != nil {
		return a, err
	}
	closed := c.ch.NotifyClose(make(chan *amqp.Error, 1))
	if err = c.post(amqp.Publishing{Type: typeRequest, ReplyTo: replyQueue, Body: encode(r)}); err != nil {
		if len(closed) > 0 {
			err = <-closed
		}
		return a, err
	}
	select {
	case d, open := <-replies:
		if open {
			err = json.Unmarshal(d.Body, &a)
			return a, err
		}
	case <-time.After(callTimeout / 6): // replies can be lost
	}
	return a, errors.New("the leader did not answer")
}
