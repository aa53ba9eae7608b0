//go:build slow

package cron_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrelease"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/cron"
)

// releasedReplica logs to its output, removes each name on its input, and stops
// when that ends.
const releasedReplica = `package main

import (
	"bufio"
	"context"
	"encoding/json"
	"log/slog"
	"os"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/publisher/cron"
)

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func main() {
	log := slog.New(slog.NewTextHandler(os.Stdout, nil))
	config := cron.Config{Connection: millrace.Connection{URLs: os.Args[1:2]}, Queue: os.Args[2], Logger: log}
	must(json.Unmarshal([]byte(os.Args[3]), &config.Schedules))
	scheduler, err := cron.New(config)
	must(err)
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		defer stop()
		for names := bufio.NewScanner(os.Stdin); names.Scan(); {
			must(scheduler.Remove(ctx, names.Text()))
			log.Info("removed")
		}
	}()
	must(scheduler.Run(ctx))
}
`

type released struct {
	t     *testing.T
	input io.Writer
	lines testrig.Log[string]
	stop  func()
}

// joinReleased starts a replica of the earlier release, which must never warn.
func (s *site) joinReleased(program string, schedules ...cron.Schedule) *released {
	declared, err := json.Marshal(schedules)
	must(s.t, err)
	cmd := exec.Command(program, s.node.URL(), s.config().Queue, string(declared))
	cmd.Stderr = os.Stderr
	input, err := cmd.StdinPipe()
	must(s.t, err)
	output, err := cmd.StdoutPipe()
	must(s.t, err)
	must(s.t, cmd.Start())
	r, done := &released{t: s.t, input: input}, make(chan error, 1)
	go func() {
		for lines := bufio.NewScanner(output); lines.Scan(); {
			if r.lines.Add(lines.Text()); !strings.Contains(lines.Text(), "level=INFO") {
				s.t.Errorf("the earlier release logged %s", lines.Text())
			}
		}
		done <- cmd.Wait()
	}()
	r.stop = sync.OnceFunc(func() {
		must(s.t, input.Close())
		must(s.t, testrig.Await(s.t, "the earlier release to stop", done))
	})
	s.t.Cleanup(r.stop)
	r.wait(string(cron.EventJoined))
	return r
}

func (r *released) wait(text string) {
	testbroker.Eventually(r.t, text, func() bool {
		return slices.ContainsFunc(r.lines.All(), func(line string) bool { return strings.Contains(line, text) })
	})
}

func (s *site) waitTicks(n int) {
	for range n {
		s.waitTick()
	}
}

func TestSlowReplicasOfTheEarlierReleaseRunBesideThese(t *testing.T) {
	program := testrelease.Build(t, releasedReplica)
	for name, story := range map[string]func(*testing.T, *site, string){
		"their schedules are kept while they run":  keepsWhatTheReleasedDeclare,
		"they keep and tick by new specs":          releasedKeepsNewSpecs,
		"they do not undo a request":               releasedUndoesNoRequest,
		"their own Remove holds through a deploy":  releasedRemoveHolds,
		"a rename and its rollback fire each once": renameAcrossReleases,
	} {
		t.Run(name, func(t *testing.T) { story(t, newSite(t), program) })
	}
}

func keepsWhatTheReleasedDeclare(t *testing.T, s *site, program string) {
	theirs := s.retiring(cron.Schedule{Name: "theirs", Spec: "*/90 0 1 1 *", Queue: s.queue}).Schedules
	first := s.joinReleased(program, theirs...)
	first.wait(string(cron.EventElected))
	leader := s.join(s.retiring())
	second := s.joinReleased(program, theirs...)
	s.waitTicks(2)
	before := s.listed()["theirs"]
	first.stop()
	leader.Wait(t, cron.EventSpecWarning, 1)
	leader.Wait(t, cron.EventSteppedDown, 1)
	second.wait(string(cron.EventElected))
	s.waitTicks(3)
	leader.WantNone(t, cron.EventUndeclared, cron.EventRetired, millrace.EventDropped, millrace.EventInterrupted)
	if after := s.listed()["theirs"]; !after.Next.Equal(before.Next) {
		t.Errorf("listed %+v", after)
	}

	second.stop()
	leader.Wait(t, cron.EventRetired, 1)
	rollback := s.joinReleased(program, theirs...)
	leader.stop()
	rollback.wait(string(cron.EventElected))
	s.waitTick()
	if s.wantEverySecond(0); len(s.listed()) != 2 {
		t.Errorf("after a rollback, listed %v", s.listed())
	}
}

func releasedKeepsNewSpecs(t *testing.T, s *site, program string) {
	config := s.retiring(cron.Schedule{Name: "last", Spec: "0 0 L * *", Queue: s.queue}, cron.Schedule{Name: "daily", Spec: "0 0 * * 0-7", Queue: s.queue})
	set := cron.Schedule{Name: "set", Spec: "0 0 ? * FRI#3", Queue: s.queue}
	check := func() {
		t.Helper()
		list := s.listed()
		for _, want := range append(slices.Clone(config.Schedules[1:]), set) {
			next, err := want.Next(time.Now())
			must(t, err)
			if got := list[want.Name]; got.Schedule.Spec != want.Spec || got.Schedule.Metadata != nil || !got.Next.Equal(next) || got.Overridden {
				t.Errorf("got %+v, want %q at %v", got, want.Spec, next)
			}
		}
	}
	old := s.joinReleased(program, config.Schedules[0])
	for i := range 2 {
		old.wait(string(cron.EventElected))
		leader := s.join(config)
		if i == 0 {
			must(t, leader.Set(t.Context(), set))
		}
		s.waitTicks(2)
		check()
		id, err := leader.RunNow(t.Context(), "last")
		if must(t, err); !strings.HasPrefix(id, "last@") {
			t.Errorf("the id is %q", id)
		}
		if err := leader.Retire(t.Context(), "set"); err == nil || !strings.Contains(err.Error(), "earlier release") {
			t.Errorf("Retire gave %v", err)
		}
		old.stop()
		leader.Wait(t, cron.EventElected, 1)
		check()
		old = s.joinReleased(program, config.Schedules[0])
		leader.stop()
	}
}

// editedPair returns two versions of a config with the schedules a, b and c.
func (s *site) editedPair() (v1 []cron.Schedule, v2 cron.Config) {
	v2 = s.retiring()
	v1 = slices.Clone(v2.Schedules)
	for _, name := range []string{"a", "b", "c"} {
		edited := s.yearly(name)
		edited.Body = []byte("edited")
		v1, v2.Schedules = append(v1, s.yearly(name)), append(v2.Schedules, edited)
	}
	return v1, v2
}

func releasedUndoesNoRequest(t *testing.T, s *site, program string) {
	v1, v2 := s.editedPair()
	leader, old := s.lead(v2), s.joinReleased(program, v1...)
	set := s.yearly("b")
	set.Body = []byte("set")
	must(t, leader.Remove(t.Context(), "a"))
	must(t, leader.Set(t.Context(), set))
	must(t, leader.Pause(t.Context(), "c"))
	check := func() {
		t.Helper()
		s.waitTick()
		if list := s.listed(); len(list) != 3 || string(list["b"].Schedule.Body) != "set" || !list["c"].Paused {
			t.Fatalf("listed %v", list)
		}
	}
	for range 2 {
		leader.stop()
		old.wait(string(cron.EventElected))
		check()
		leader = s.join(v2)
		old.stop()
		leader.Wait(t, cron.EventElected, 1)
		check()
		old = s.joinReleased(program, v1...)
	}
}

func releasedRemoveHolds(t *testing.T, s *site, program string) {
	v1, v2 := s.editedPair()
	old := s.joinReleased(program, v1...)
	old.wait(string(cron.EventElected))
	leader := s.join(v2)
	_, err := fmt.Fprintln(old.input, "a")
	must(t, err)
	old.wait("removed")
	old.stop()
	leader.Wait(t, cron.EventElected, 1)
	s.waitTicks(2)
	if list := s.listed(); len(list) != 3 || string(list["b"].Schedule.Body) != "edited" {
		t.Errorf("listed %v", list)
	}
}

func renameAcrossReleases(t *testing.T, s *site, program string) {
	v1, v2 := s.config().Schedules, s.retiring()
	v2.Schedules[0].Name, v2.Schedules[0].Formerly = "renamed", "job"
	old := s.joinReleased(program, v1...)
	old.wait(string(cron.EventElected))
	leader := s.join(v2)
	s.waitTicks(2)
	old.stop()
	leader.Wait(t, cron.EventRenamed, 1)
	s.waitTicks(2)
	old = s.joinReleased(program, v1...)
	leader.Wait(t, cron.EventRenamed, 2)
	leader.stop()
	old.wait(string(cron.EventElected))
	s.waitTicks(2)

	ticks, names := s.ticks.All(), []any{}
	for i, d := range ticks {
		if names = append(names, d.Headers[cron.HeaderSchedule]); tickOf(t, d).Sub(tickOf(t, ticks[0])) != time.Duration(i)*time.Second {
			t.Fatalf("tick %d is %s, and the first was %s", i, d.MessageId, ticks[0].MessageId)
		}
	}
	if got := fmt.Sprint(slices.Compact(names)); got != "[job renamed job]" {
		t.Errorf("it ticked as %s", got)
	}
}

func TestSlowABrokerRestartRetiresNothing(t *testing.T) {
	t.Parallel()
	s := &site{t: t, node: testbroker.Private(t), queue: testbroker.Name(t)}
	config := func(name string) cron.Config {
		config := s.retiring()
		config.Schedules = []cron.Schedule{s.yearly(name)}
		return config
	}
	replicas := []*replica{s.lead(config("a")), s.join(config("b")), s.join(config("c"))}
	s.node.Restart(t)
	for _, r := range replicas {
		r.Wait(t, cron.EventJoined, 2)
	}
	testbroker.Throughout(t, 3*time.Second, func() {
		for _, r := range replicas {
			r.WantNone(t, cron.EventUndeclared, cron.EventRetired)
		}
	})
	for _, r := range replicas {
		if status := r.Status(); status.UnknownReplicas != 0 || len(s.listed()) != 3 {
			t.Errorf("the status is %+v, and the list %v", status, s.listed())
		}
	}
}
