package cron_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/publisher/cron"
)

const replicaVariable = "MILLRACE_TEST_CRON_REPLICA"

// runReplica is a process that prints a line when it has joined, and another when
// it hangs: at its third tick, which is then published and not recorded.
func runReplica(url, queue string) {
	config := configFor(url, queue)
	var ticks testrig.Log[string]
	config.OnEvent = func(e millrace.Event) {
		if e.Kind == cron.EventJoined {
			fmt.Println(e.Kind)
		}
		if e.Kind == cron.EventTick && ticks.Add(e.MessageID) == 3 {
			fmt.Println(e.MessageID)
			select {}
		}
	}
	scheduler, err := cron.New(config)
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal(scheduler.Run(context.Background())) }()
	_, _ = io.Copy(io.Discard, os.Stdin) // it ends with the test's process
	os.Exit(0)
}

func TestKillingTheLeaderOfThreeMissesNoTickAndGivesNoneTwoIDs(t *testing.T) {
	s := newSite(t)
	joined, hung := make(chan *os.Process, 3), make(chan *os.Process, 3)
	for range 3 {
		cmd := exec.CommandContext(t.Context(), os.Args[0])
		cmd.Env, cmd.Stderr = append(os.Environ(), replicaVariable+"="+s.node.URL()+" "+s.queue), os.Stderr
		_, err := cmd.StdinPipe()
		must(t, err)
		out, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() })
		go func() {
			lines := bufio.NewScanner(out)
			for _, step := range []chan *os.Process{joined, hung} {
				if lines.Scan() {
					step <- cmd.Process
				}
			}
		}()
	}
	for range 3 {
		testrig.Await(t, "a replica to join", joined)
	}
	for range 2 {
		must(t, testrig.Await(t, "a leader to hang", hung).Kill())
	}
	s.waitTick()
	s.wantEverySecond(2)
}

func TestALeaderThatLosesItsLinkIsReplacedAndMissesNoTick(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*testbroker.Proxy){
		"down": (*testbroker.Proxy).Down, "silent": (*testbroker.Proxy).Silence, "deaf": (*testbroker.Proxy).SilenceReplies,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			proxy := s.node.Proxy(t)
			first := s.lead(configFor(proxy.URL(), s.queue))
			second, third := s.join(s.config()), s.join(s.config())
			s.waitTick()
			fault(proxy)
			elected := func() int { return len(second.Of(cron.EventElected)) + len(third.Of(cron.EventElected)) }
			first.Wait(t, millrace.EventInterrupted, 1)
			testbroker.Eventually(t, "an election", func() bool { return elected() > 0 })
			if name == "down" {
				proxy.Up()
			}
			proxy.Restore()
			first.Wait(t, cron.EventJoined, 2)
			s.waitTick()
			s.wantEverySecond(2)
			if elected() != 1 || len(first.Of(cron.EventElected)) != 1 {
				t.Error("the lead changed more than once")
			}
		})
	}
}

func TestAHandoverRepeatsNoTick(t *testing.T) {
	s := newSite(t)
	leader := s.lead(s.config())
	s.waitTick()
	for range 10 {
		next := s.join(s.config())
		leader.stop()
		next.Wait(t, cron.EventElected, 1)
		leader = next
	}
	s.waitTick()
	leader.stop()
	s.wantEverySecond(0)
	s.node.WaitDepth(t, s.config().Queue, 1)
}

func TestADeletedQueueComesBackWithItsState(t *testing.T) {
	s := newSite(t)
	leader, standby := s.lead(s.config()), s.join(s.config())
	must(t, leader.Set(t.Context(), cron.Schedule{Name: "added", Spec: "@yearly", Queue: s.queue}))
	must(t, leader.Pause(t.Context(), "added"))
	s.waitTick()
	_, err := s.node.Channel(t).QueueDelete(s.config().Queue, false, false, false)
	must(t, err)
	standby.Wait(t, millrace.EventInterrupted, 1)
	testbroker.Eventually(t, "the state to be restored", func() bool {
		list, err := standby.List(t.Context())
		return err == nil && len(list) == 2 && list[0].Paused
	})
	leader.Wait(t, cron.EventJoined, 2)
	standby.Wait(t, cron.EventJoined, 2)
	s.waitTick()
	s.wantEverySecond(2)
}

func TestRunReturnsPromptlyInAnOutage(t *testing.T) {
	s := newSite(t)
	proxy := s.node.Proxy(t)
	config := configFor(proxy.URL(), s.queue)
	config.Connection.Heartbeat = time.Minute
	leader, standby := s.lead(config), s.join(config)
	proxy.Silence()
	defer proxy.Restore()
	for _, r := range []*replica{s.start(config), leader, standby} {
		began := time.Now()
		r.stop()
		if took := time.Since(began); took > 4*time.Second {
			t.Errorf("stopping took %v", took)
		}
	}
}
