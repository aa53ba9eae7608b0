// Jobs shows typed jobs with priorities, a delay, a snooze and a recurring schedule.
//
//	make example NAME=jobs
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/examples/internal/sandbox"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/publisher"
	"github.com/millrace-go/millrace/publisher/cron"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

type mail struct {
	Subject string `json:"subject"`
}

func main() { sandbox.Main("jobs", run) }

func run(ctx context.Context, box *sandbox.Sandbox) error {
	conn, quiet := millrace.Connection{URLs: []string{box.URL}}, slog.New(slog.DiscardHandler)
	queue := topology.Queue{Name: box.Name, Priorities: true}
	ladder := topology.Ladder{Name: box.Name + ".delay"} // a service would leave it out, and share the default
	if err := errors.Join(box.Own(queue), box.OwnLadder(ladder), box.Own(topology.Queue{Name: box.Name + ".cron"})); err != nil {
		return err
	}
	r, err := router.New(router.Config{Connection: conn, Ladder: ladder, Logger: quiet})
	if err != nil {
		return err
	}
	defer r.Close()

	done := make(chan string, 100)
	var rendered atomic.Bool
	err = r.HandleJobs(router.Consumer{Queue: queue, Workers: 1, Dedup: &middleware.DedupConfig{}},
		router.JobType{Type: "mail", Handler: router.Typed(func(_ *message.Message, m mail) error {
			time.Sleep(100 * time.Millisecond)
			done <- "mailed " + m.Subject
			return nil
		})},
		router.JobType{Type: "video", Timeout: time.Minute, Attempts: 2, Handler: func(msg *message.Message) error {
			if !rendered.Swap(true) {
				done <- "the video is not ready: snoozing"
				return millrace.Snooze(500 * time.Millisecond)
			}
			done <- fmt.Sprint("published the video on attempt ", middleware.Attempt(msg))
			return nil
		}},
		router.JobType{Type: "report", Handler: func(msg *message.Message) error {
			done <- "ran " + msg.UUID
			return nil
		}})
	if err != nil {
		return err
	}

	pub := r.Publisher()
	err = errors.Join(pub.Declare(ctx, queue),
		publisher.Enqueue(ctx, pub, queue.Name, publisher.Job[mail]{Type: "mail", Body: mail{"the reminder"}, Delay: 2 * time.Second}),
		publisher.Enqueue(ctx, pub, queue.Name, publisher.Job[mail]{Type: "mail", Body: mail{"the newsletter"}, Priority: topology.Low}),
		publisher.Enqueue(ctx, pub, queue.Name, publisher.Job[int]{Type: "video", Body: 7}),
		publisher.Enqueue(ctx, pub, queue.Name, publisher.Job[mail]{Type: "mail", Body: mail{"a password reset"}, Priority: topology.Critical}))
	if err != nil {
		return err
	}

	scheduler, err := cron.New(cron.Config{Connection: conn, Queue: box.Name + ".cron", Logger: quiet, Schedules: []cron.Schedule{
		{Name: "report", Spec: "@every 1s", Queue: queue.Name, Type: "report"},
	}})
	if err != nil {
		return err
	}
	return runUntilDone(ctx, done, r.Run, scheduler.Run)
}

// runUntilDone prints what the jobs report, until each kind has run.
func runUntilDone(ctx context.Context, done <-chan string, services ...func(context.Context) error) (err error) {
	ctx, stop := context.WithCancelCause(ctx)
	ended := make(chan error)
	for _, run := range services {
		go func() {
			err := run(ctx)
			stop(err)
			ended <- err
		}()
	}
	awaited := []string{"mailed the reminder", "mailed the newsletter", "published the video", "ran report"}
	for len(awaited) > 0 && err == nil {
		select {
		case line := <-done:
			fmt.Println(line)
			awaited = slices.DeleteFunc(awaited, func(start string) bool { return strings.HasPrefix(line, start) })
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	stop(nil)
	for range services {
		err = errors.Join(err, <-ended)
	}
	return err
}
