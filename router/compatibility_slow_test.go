//go:build slow

package router_test

import (
	"slices"
	"testing"
	"time"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/internal/testbroker"
	"github.com/millrace-go/millrace/internal/testrelease"
	"github.com/millrace-go/millrace/internal/testrig"
	"github.com/millrace-go/millrace/topology"
)

// earlierWorker is the part of runWorker that the test needs.
const earlierWorker = `package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/router"
	"github.com/millrace-go/millrace/topology"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	var spec struct {
		URLs   []string
		Queues []topology.Queue
		Work   time.Duration
		Ledger string
	}
	check(json.Unmarshal([]byte(os.Getenv("` + workerVariable + `")), &spec))
	ledger, err := os.OpenFile(spec.Ledger, os.O_APPEND|os.O_WRONLY, 0)
	check(err)
	r, err := router.New(router.Config{Connection: millrace.Connection{URLs: spec.URLs}})
	check(err)
	check(r.Handle(router.Consumer{Queue: spec.Queues[0]}, func(msg *message.Message) error {
		time.Sleep(rand.N(spec.Work + 1))
		switch kind, _, _ := strings.Cut(msg.UUID, "-"); {
		case kind == "exit":
			os.Exit(3)
		case kind == "flaky" && middleware.Attempt(msg) == 1:
			return errors.New("flaky")
		}
		_, err := fmt.Fprintln(ledger, msg.UUID)
		return err
	}))
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		io.Copy(io.Discard, os.Stdin)
		stop()
	}()
	check(r.Run(ctx))
}
`

func TestSlowBesideAReplicaOfAnEarlierReleaseOnlyKillersAreParked(t *testing.T) {
	t.Parallel()
	program := testrelease.Build(t, earlierWorker)
	for _, kind := range []topology.QueueType{topology.Quorum, topology.Classic} {
		t.Run(kind.String(), func(t *testing.T) {
			rig := testrig.New(t)
			rig.Queue.Type = kind
			rig.Declare()
			earlier := workerSpec{URLs: rig.Config.Connection.URLs, Queues: []topology.Queue{rig.Queue}, Work: 20 * time.Millisecond}
			present := earlier
			earlier.Program, earlier.Ledger, present.Ledger = program, newLedger(t), newLedger(t)
			replicas := []*supervisor{supervise(t, earlier), supervise(t, present)}
			testbroker.Eventually(t, "both replicas", func() bool { return rig.Node.Consumers(t, rig.Queue.Name) == 2 })
			innocents := append(testrig.Numbers("flaky-", 200), testrig.Numbers("good-", 800)...)
			killers := []string{"exit-1", "exit-2"}
			rig.Send(slices.Insert(slices.Insert(slices.Clone(innocents), 600, killers[1]), 150, killers[0])...)

			parked := map[string]bool{}
			takeDeadLetters := func() {
				for range rig.Node.Depth(t, rig.DLQ()) {
					msg, failure := rig.DeadLetter()
					if parked[msg.UUID] = true; !slices.Contains(killers, msg.UUID) || failure.Reason != millrace.ReasonCrash {
						t.Fatalf("%s was parked: %+v", msg.UUID, failure)
					}
				}
			}
			testbroker.Within(t, 2*testbroker.Patience, "the killers to be parked, and the rest handled", func() bool {
				takeDeadLetters()
				byEarlier, byPresent := readLedger(t, earlier.Ledger), readLedger(t, present.Ledger)
				return len(parked) == len(killers) && !slices.ContainsFunc(innocents, func(id string) bool { return byEarlier[id]+byPresent[id] == 0 })
			})
			t.Logf("the earlier release died %d times, and this one %d times", replicas[0].stop(), replicas[1].stop())
			takeDeadLetters()
			if len(readLedger(t, earlier.Ledger)) == 0 || len(readLedger(t, present.Ledger)) == 0 {
				t.Error("one of the replicas handled nothing")
			}
		})
	}
}
