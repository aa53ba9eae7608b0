package batch

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ThreeDotsLabs/watermill/message"

	"github.com/millrace-go/millrace/internal/delivery"
	"github.com/millrace-go/millrace/middleware"
	"github.com/millrace-go/millrace/topology"
)

// control is that of a delivery on a consumer that is not stopping.
type control struct {
	Gatherer
	permitTakes time.Duration
}

func (*control) Topic() string             { return "rows" }
func (*control) Queue() string             { return "rows" }
func (*control) Context() context.Context  { return context.Background() }
func (*control) Stopping() <-chan struct{} { return nil }
func (c *control) Permit() bool            { time.Sleep(c.permitTakes); return true }
func (*control) Begin(time.Duration)       {}
func (*control) Now() time.Time            { return time.Now() }
func (*control) Leave(delivery.Membership) {}
func (*control) Abandon() func()           { return func() {} }

// The broker takes back a message that is unacked for too long, so the search has to end, and
// it has to settle some message, or the same batch would come back for ever.
func TestASearchThroughSlowCallsEndsInTimeAndBlamesOnlyThoseThatRanAlone(t *testing.T) {
	const patience = 5 * time.Minute
	for timeout, permit := range map[time.Duration]time.Duration{time.Second: 0, 2 * time.Second: time.Minute, 10 * time.Second: 0, 30 * time.Second: 0, 10 * time.Minute: 0} {
		for name, slow := range map[string]func(*message.Message) bool{
			"one is slow": func(msg *message.Message) bool { return msg.UUID == "42" },
			"all are":     func(*message.Message) bool { return true },
		} {
			t.Run(name+"/"+timeout.String(), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					alone := map[string]bool{}
					stack := middleware.Config{Queue: topology.Queue{Name: "rows", Retry: topology.Retry{Attempts: 1}}, Timeout: timeout, Logger: slog.New(slog.DiscardHandler)}
					h, err := New(stack, patience, func(ctx context.Context, msgs []*message.Message) (map[int]error, error) {
						if alone[msgs[0].UUID] = len(msgs) == 1; slices.ContainsFunc(msgs, slow) {
							<-ctx.Done()
						}
						return map[int]error{}, ctx.Err()
					})
					if err != nil {
						t.Fatal(err)
					}
					var members []*Member
					for i := range 100 {
						members = append(members, &Member{entry: &entry{control: &control{permitTakes: permit}, attempt: 1}, msg: message.NewMessage(strconv.Itoa(i), nil), done: make(chan struct{})})
					}
					began := time.Now()
					h.Run(t.Context(), members, time.Time{}, func() {})

					settled := 0
					for _, m := range members {
						switch <-m.done; {
						case errors.As(m.err, new(delivery.ExcusedError)):
							continue
						case (m.err != nil) != slow(m.msg), m.err != nil && !alone[m.msg.UUID]:
							t.Errorf("%s ended with %v", m.msg.UUID, m.err)
						}
						settled++
					}
					least := 1
					if name == "one is slow" && permit == 0 {
						least = 43 // however long the first call took, the search gets as far as that one
					}
					if took := time.Since(began); settled < least || took > patience+3*timeout+2*permit {
						t.Errorf("%d were settled in %v", settled, took)
					}
				})
			})
		}
	}
}

// A forced shutdown may cancel the call a moment before it cancels the members.
func TestAFailureByPositionInACancelledCallSpendsNoAttempt(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	h, err := New(middleware.Config{Queue: topology.Queue{Name: "rows"}}, time.Minute, func(ctx context.Context, _ []*message.Message) (map[int]error, error) {
		cancel()
		return map[int]error{0: ctx.Err()}, nil
	})
	if err != nil {
		t.Fatal(err)
	}
	m := &Member{entry: &entry{control: &control{}, attempt: 1}, msg: message.NewMessage("a", nil), done: make(chan struct{})}
	h.Run(ctx, []*Member{m}, time.Time{}, func() {})
	if <-m.done; !errors.As(m.err, new(delivery.KeptError)) {
		t.Errorf("it ended with %v", m.err)
	}
}
