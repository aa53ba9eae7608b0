package telemetry_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/cron"
	"github.com/millrace-go/millrace/router"
)

// schedule runs a scheduler inside a span of its own, until stop.
func schedule(t *testing.T, rig *testrig.Rig, s *sdk, config cron.Config) (_ *cron.Scheduler, stop func()) {
	config.Connection, config.Queue = rig.Config.Connection, rig.Queue.Name+".cron"
	config.Telemetry, config.Logger = s.Telemetry, testrig.Quiet()
	scheduler, err := cron.New(config)
	testrig.Must(t, err)
	ctx, _ := s.TracerProvider.Tracer("test").Start(t.Context(), "main")
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := scheduler.Run(ctx); err != nil {
			t.Error(err)
		}
	}()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return scheduler, stop
}

func TestEachTickHasATraceThatItsHandlerContinues(t *testing.T) {
	rig, s := observedRig(t)
	rig.Start(router.Consumer{}, func(*message.Message) error { return nil })
	scheduler, _ := schedule(t, rig, s, cron.Config{Schedules: []cron.Schedule{{Name: "job", Spec: "@every 1s", Queue: rig.Queue.Name}}})
	ctx, span := s.TracerProvider.Tracer("test").Start(t.Context(), "caller")
	_, err := scheduler.RunNow(ctx, "job")
	testrig.Must(t, err)
	span.End()

	const tick = "\ntick job [internal]\n  send Q [producer]\n    process Q [consumer 1 acked linked]"
	testbroker.Eventually(t, "two ticks and a manual one", func() bool {
		tree := s.tree(rig.Queue.Name, 1)
		return strings.Count(tree, tick) >= 2 && strings.Contains(tree, "\ncaller [internal]"+strings.ReplaceAll(tick, "\n", "\n  "))
	})
}

func TestASchedulerIsMeasured(t *testing.T) {
	rig, s := observedRig(t)
	rig.Declare()
	good := cron.Schedule{Name: "good", Spec: "@every 1s", Queue: rig.Queue.Name}
	lost := cron.Schedule{Name: "lost", Spec: "@every 1s", Queue: rig.Queue.Name + ".missing"}
	reaches := func(least float64, name, of string) {
		t.Helper()
		testbroker.Eventually(t, name, func() bool { got, _ := s.value("millrace.cron."+name, of); return got >= least })
	}
	_, stop := schedule(t, rig, s, cron.Config{Schedules: []cron.Schedule{good, lost}})
	s.await(1, "millrace.cron.leader")
	reaches(float64(time.Now().Unix()), "last_tick", "good")
	reaches(1, "ticks", "good")
	reaches(1, "lateness", "good")
	reaches(2, "failures", "lost")
	reaches(1, "owed", "lost")
	reaches(0.5, "owed.age", "lost")
	stop()
	if _, series := s.value("millrace.cron.leader"); series != 0 {
		t.Error("a scheduler that has stopped is still measured")
	}

	_, stop = schedule(t, rig, s, cron.Config{Schedules: []cron.Schedule{good}, Grace: time.Second})
	s.await(1, "millrace.cron.undeclared", "lost")
	s.await(0, "millrace.cron.undeclared", "good")
	stop()
	schedule(t, rig, s, cron.Config{Schedules: []cron.Schedule{good}, RetireAfter: time.Second})
	s.await(1, "millrace.cron.retired", "lost")
	reaches(2, "skipped", "lost")
}
