package cron_test

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/cron"
)

func TestATickCarriesItsSchedulesMessage(t *testing.T) {
	s := newSite(t)
	must(t, s.node.Channel(t).QueueBind(s.queue, s.queue, "amq.direct", false, nil))
	config := s.config()
	config.Schedules = []cron.Schedule{{
		Name: "job", Spec: "@every 1s", Exchange: "amq.direct", Key: s.queue,
		Body: []byte("\xff{}"), ContentType: "text/plain", Type: "report", Metadata: map[string]string{"tenant": "7"},
	}}
	event := s.start(config).Wait(t, cron.EventTick, 1)[0]
	d := s.ticks.Wait(t, 1)[0]
	if string(d.Body) != "\xff{}" || d.ContentType != "text/plain" || d.Type != "report" || d.DeliveryMode != 2 ||
		d.Headers["tenant"] != "7" || d.Headers[cron.HeaderSchedule] != "job" || d.MessageId != event.MessageID || event.Duration < 0 {
		t.Errorf("got %+v, and the event %+v", d, event)
	}
}

func TestChangesFromAnywhereOutlastARestart(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	config := s.config()
	for _, name := range []string{"changed", "removed"} {
		config.Schedules = append(config.Schedules, cron.Schedule{Name: name, Spec: "@yearly", Queue: s.queue})
	}
	leader, tool := s.lead(config), build(t, config)
	changed := cron.Schedule{Name: "changed", Spec: "0 0 29 2 *", Location: "Asia/Tokyo", Queue: s.queue, Body: []byte("new")}
	s.waitTick()
	must(t, tool.Set(ctx, changed))
	must(t, tool.Pause(ctx, "job"))
	must(t, tool.Remove(ctx, "removed"))
	leader.stop()

	s.start(config)
	list, err := tool.List(ctx)
	must(t, err)
	if len(list) != 2 || !reflect.DeepEqual(list[0].Schedule, changed) || list[0].Next.Hour() != 15 ||
		!list[1].Paused || list[1].Last.IsZero() || !list[1].Next.IsZero() {
		t.Fatalf("got %+v", list)
	}
	if err := tool.Pause(ctx, "removed"); !errors.Is(err, cron.ErrNotFound) {
		t.Errorf("got %v, want ErrNotFound", err)
	}
	must(t, tool.Resume(ctx, "job"))
	s.waitTick()
}

func TestNoChangeIsLostWhileTheLeaderKeepsLosingItsLink(t *testing.T) {
	s := newSite(t)
	proxy, tool := s.node.Proxy(t), build(t, s.config())
	s.lead(configFor(proxy.URL(), s.queue))
	s.start(configFor(proxy.URL(), s.queue))
	var calls errgroup.Group
	calls.SetLimit(8)
	for i, name := range testrig.Numbers("s", 48) {
		calls.Go(func() error { return tool.Set(t.Context(), cron.Schedule{Name: name, Spec: "@yearly", Queue: s.queue}) })
		if i%10 == 9 {
			proxy.Cut()
		}
	}
	must(t, calls.Wait())
	if list, err := tool.List(t.Context()); len(list) != 49 {
		t.Errorf("got %d schedules and %v, want 49", len(list), err)
	}
}

func TestAnUnroutableTickArrivesOnceItsQueueExists(t *testing.T) {
	s := newSite(t)
	config := s.config()
	config.Schedules = append(config.Schedules,
		cron.Schedule{Name: "late", Spec: "@every 1s", Queue: s.queue + ".late"},
		cron.Schedule{Name: "lost", Spec: "@every 1s", Exchange: s.queue + ".missing"})
	leader := s.start(config)
	var owed string
	for _, e := range leader.Wait(t, cron.EventTickFailed, 4) {
		if !errors.Is(e.Err, publisher.ErrUnroutable) {
			t.Fatalf("got %v, want ErrUnroutable", e.Err)
		}
		if e.Handler == "late" {
			owed = e.MessageID
		}
	}
	s.waitTick()
	s.wantEverySecond(0)
	_, err := s.node.Channel(t).QueueDeclare(s.queue+".late", true, false, false, false, nil)
	must(t, err)
	if got := s.node.Take(t, s.queue+".late", 1)[0].MessageId; got != owed {
		t.Errorf("got %q first, want %q", got, owed)
	}
}

func TestARequestWithNoSchedulerRunningFailsAndLeavesNothing(t *testing.T) {
	s := newSite(t)
	r := s.lead(s.config())
	r.stop()
	s.node.WaitDepth(t, s.config().Queue, 1)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	if err := r.Pause(ctx, "job"); !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "no scheduler is running") {
		t.Errorf("got %v", err)
	}
	s.node.WaitDepth(t, s.config().Queue, 1)
}

func TestRunFailsOnWhatTheBrokerRefusesAtTheStart(t *testing.T) {
	s := newSite(t)
	stranger := build(t, configFor(s.node.URLFor("guest", "wrong", "/"), s.queue))
	for _, err := range []error{stranger.Run(t.Context()), stranger.Pause(t.Context(), "job")} {
		if !errors.Is(err, millrace.ErrAccessRefused) {
			t.Errorf("got %v, want ErrAccessRefused", err)
		}
	}
	config := s.config()
	config.Queue, config.Schedules = s.queue, nil
	if err := build(t, config).Run(t.Context()); err == nil || !strings.Contains(err.Error(), "Config.Queue") {
		t.Errorf("got %v for a queue of another kind", err)
	}
}
